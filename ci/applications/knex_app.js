// A ledger on Knex: its migrator both ways, and the query builder.
//
// usage: node knex_app.js PORT DATABASE
const { deepStrictEqual: expect, rejects } = require("node:assert");

const [port, database] = process.argv.slice(2);
const migrations = {
  "1_create": {
    up: ({ schema, fn, raw }) => schema
      .createTable("accounts", (table) => {
        table.increments();
        table.string("name", 40).notNullable().unique();
        table.enu("kind", ["asset", "debt"]).defaultTo("asset");
        table.decimal("balance", 20, 4).notNullable().defaultTo(0);
        table.json("details");
        table.timestamp("changed").defaultTo(raw("CURRENT_TIMESTAMP ON UPDATE CURRENT_TIMESTAMP"));
        table.integer("parent").unsigned().references("accounts.id");
        table.comment("Who holds money");
      })
      .createTable("entries", (table) => {
        table.bigIncrements();
        table.integer("account").unsigned().notNullable().references("accounts.id").onDelete("CASCADE");
        table.decimal("amount", 10, 2).checkBetween([-1000, 1000], "modest");
        table.datetime("at", { precision: 6 }).defaultTo(fn.now(6));
        table.text("memo");
        table.binary("receipt", 4);
      }),
    down: ({ schema }) => schema.dropTable("entries").dropTable("accounts"),
  },
  "2_reshape": {
    up: ({ schema, knex }) => schema
      .alterTable("entries", (table) => table.renameColumn("account", "account_id"))
      .alterTable("entries", (table) => {
        table.string("memo", 100).defaultTo("").alter();
        table.boolean("cleared").defaultTo(false).after("amount");
        table.index(["cleared", "at"]);
      })
      .createView("debts", (view) => view.as(knex("accounts").select("name").where("kind", "debt"))),
    down: ({ schema }) => schema
      .dropView("debts")
      .alterTable("entries", (table) => table.dropIndex(["cleared", "at"]))
      .alterTable("entries", (table) => table.dropColumn("cleared"))
      .alterTable("entries", (table) => table.text("memo").alter())
      .alterTable("entries", (table) => table.renameColumn("account_id", "account")),
  },
};
const step = (run) => async (knex) => run({ knex, schema: knex.schema, fn: knex.fn, raw: (sql) => knex.raw(sql) });
const db = require("knex")({
  client: "mysql2",
  connection: { host: "127.0.0.1", port, database, user: "root", dateStrings: true },
  migrations: {
    migrationSource: {
      getMigrations: async () => Object.keys(migrations),
      getMigrationName: (name) => name,
      getMigration: async (name) => ({ up: step(migrations[name].up), down: step(migrations[name].down) }),
    },
  },
});

async function migrate() {
  await db.migrate.up();
  const columns = await db("entries").columnInfo();
  expect(columns.receipt, { defaultValue: null, type: "varbinary", maxLength: 4, nullable: true });
  await db.migrate.latest();
  expect(await db.schema.hasColumn("entries", "account_id"), true);
  await db.migrate.down();
  expect(await db("entries").columnInfo(), columns);
  await db.migrate.rollback(undefined, true);
  expect(await db.schema.hasTable("accounts"), false);
  expect((await db.migrate.latest())[1], Object.keys(migrations));
}

async function work() {
  const details = JSON.stringify({ bank: { city: "Oslo" }, cards: [1, 2] });
  expect(await db("accounts").insert([{ name: "Cash", details }, { name: "loan", kind: "debt", parent: 1 }]), [1]);
  await rejects(db("accounts").insert({ name: "CASH" }), { code: "ER_DUP_ENTRY" });
  await rejects(db("entries").insert({ account_id: 1, amount: 1001 }), { code: "ER_CHECK_CONSTRAINT_VIOLATED" });
  await rejects(db("entries").insert({ account_id: 99 }), { code: "ER_NO_REFERENCED_ROW_2" });
  await db("accounts").insert({ name: "cash", balance: "1234567890123456.7891" }).onConflict().merge(["balance"]);
  await db("accounts").insert({ name: "Loan" }).onConflict().ignore();
  await db("accounts").where("id", 1).increment("balance", 0.0009);
  expect(await db("accounts").orderBy("name").pluck("balance"), ["1234567890123456.7900", "0.0000"]);
  expect(await db("debts"), [{ name: "loan" }]);
  expect(await db("accounts").whereJsonSupersetOf("details", { cards: [2] }).pluck("id"), [1]);
  expect(await db("accounts").jsonExtract("details", "$.bank.city", "city").where("id", 1), [{ city: "Oslo" }]);

  const entries = [...Array(30).keys()].map((day) => ({
    account_id: 1 + (day % 2), amount: day / 4, at: `2024-06-${day + 1} 12:00:00.5`, memo: `Day ${day}`,
  }));
  await db.batchInsert("entries", entries, 8);
  expect(await db("entries").first("at", "cleared").orderBy("at"), { at: "2024-06-01 12:00:00.500000", cleared: 0 });
  expect(await db("entries").whereILike("memo", "day 1_").count({ count: "*" }), [{ count: 10 }]);
  expect(await db("entries").whereLike("memo", "day%").pluck("id").catch((error) => error.code), "ER_COLLATION_CHARSET_MISMATCH");
  expect(
    await db("accounts as a").join("entries as e", "e.account_id", "a.id")
      .select("a.name").sum({ total: "amount" }).groupBy("a.id").having("total", ">", 55),
    [{ name: "loan", total: "56.25" }],
  );
  expect(
    await db("accounts as child").join("accounts as parent", "parent.id", "child.parent")
      .select("child.name", "parent.name").options({ nestTables: true }),
    [{ child: { name: "loan" }, parent: { name: "Cash" } }],
  );
  const ranked = db("entries").select("memo").rank("place", { column: "amount", order: "desc" }, "account_id");
  expect(await db.with("ranked", ranked).from("ranked").where("place", 1).orderBy("memo").pluck("memo"), ["Day 28", "Day 29"]);
  const both = db("accounts").select("name").union(db("debts").select("name")).orderBy("name", "desc");
  expect(await both, [{ name: "loan" }, { name: "Cash" }]);

  const debts = () => db("entries").join("accounts", "accounts.id", "account_id").where("kind", "debt");
  expect(await debts().update({ cleared: true, receipt: Buffer.from([0, 200]) }), 15);
  expect(await debts().where("amount", "<", 2).del(), 4);
  await Promise.all([1, 2, 3, 4].map(() => db.transaction(async (transaction) => {
    const { balance } = await transaction("accounts").where("id", 2).forUpdate().first();
    await transaction("accounts").where("id", 2).update({ balance: Number(balance) + 1 });
    await rejects(transaction.transaction(async (inner) => {
      await inner("entries").del();
      throw new Error("undo");
    }), /undo/);
  })));
  expect(await db("accounts").where("id", 2).pluck("balance"), ["4.0000"]);
  expect((await db("entries").stream().toArray()).length, 26);
}

migrate().then(work).finally(() => db.destroy());
