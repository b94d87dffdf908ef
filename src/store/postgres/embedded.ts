import { readFilesToEmbed } from "../../base/index.js";

/** The migrations and the routines, by path. */
export const SQL_FILES = readFilesToEmbed("src/store/postgres", /\.sql$/);
