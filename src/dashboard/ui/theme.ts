import { storedCell } from "./cell.js";

/** The chosen colours. The style sheet's `light-dark()` does the rest. */
export const theme = storedCell<"auto" | "light" | "dark">("localStorage", "theme", "auto");

const system = matchMedia("(prefers-color-scheme: dark)");

function apply(): void {
  document.documentElement.style.colorScheme = theme.get() === "auto" ? "light dark" : theme.get();
}

apply();
theme.follow(apply);
// Charts follow the cell, since a canvas has to be drawn again.
system.addEventListener("change", () => theme.set(theme.get()));

/** Goes from the system's colours to the others, and back. */
export function switchTheme(): void {
  theme.set(theme.get() !== "auto" ? "auto" : system.matches ? "light" : "dark");
}
