import { readFilesToEmbed } from "../../base/index.js";

/** The page's script, style sheet and icon, as the build has made them from ui/, by path. */
export const ASSETS = readFilesToEmbed("dist/dashboard/assets", /\.(js|css|svg)$/);
