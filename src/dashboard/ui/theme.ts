import { storedObservable } from "./observable.js";

/** The chosen colour scheme. The style sheet applies it with `light-dark()`. */
export const theme = storedObservable<"auto" | "light" | "dark">("localStorage", "theme", "auto");

const system = matchMedia("(prefers-color-scheme: dark)");

function apply(): void {
  document.documentElement.style.colorScheme = theme.get() === "auto" ? "light dark" : theme.get();
}

apply();
theme.subscribe(apply);
// Notify the subscribers when the system's scheme changes, because charts must redraw their canvas.
system.addEventListener("change", () => theme.set(theme.get()));

/** Switches between the system's colour scheme and its opposite. */
export function switchTheme(): void {
  theme.set(theme.get() !== "auto" ? "auto" : system.matches ? "light" : "dark");
}
