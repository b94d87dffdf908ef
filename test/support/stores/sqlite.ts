import { join } from "node:path";
import { sqliteStore } from "jobwarden/sqlite";
import { tempFolder } from "../index.js";

export default {
  name: "SQLite",
  open: (options) => sqliteStore({ ...options, path: ":temp:" }),
  url: () => `sqlite:${join(tempFolder(), "jobs.db")}`,
};
