import "uplot/dist/uPlot.min.css";
import "./styles/theme.css";
import "./styles/layout.css";
import "./styles/controls.css";
import "./styles/tables.css";
import "./styles/figures.css";
import { render } from "preact";
import { assetUrl } from "./api.js";
import { App } from "./app.js";
import { showControlCharacters } from "./control-characters.js";

function start(): void {
  showControlCharacters();
  document.body.replaceChildren();
  render(<App />, document.body);
}

document.querySelector("link[rel=icon]")?.setAttribute("href", assetUrl("icon.svg"));
document.head.append(
  Object.assign(document.createElement("link"), {
    rel: "stylesheet",
    href: assetUrl("app.css"),
    onload: start,
    onerror: start,
  }),
);
