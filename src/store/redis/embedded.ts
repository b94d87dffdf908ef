import { readFilesToEmbed } from "../../base/index.js";

/** The files of lua/, by path. */
export const LUA_FILES = readFilesToEmbed("src/store/redis/lua", /\.lua$/);
