// A project tracker on Sequelize: migrations both ways, `sync`, and everyday queries.
//
// usage: node sequelize_app.js PORT DATABASE
const { deepStrictEqual: expect, rejects } = require("node:assert");
const { Sequelize, DataTypes: T, Op, Transaction, col, fn, literal, where } = require("sequelize");

const [port, database] = process.argv.slice(2);
const db = new Sequelize(database, "root", "", { dialect: "mysql", host: "127.0.0.1", port, logging: false });
const schema = db.getQueryInterface();

const User = db.define("user", {
  email: { type: T.STRING(120), allowNull: false, unique: "one_email" },
  key: { type: T.UUID, defaultValue: T.UUIDV4 },
  admin: { type: T.BOOLEAN, defaultValue: false },
  profile: T.JSON,
  avatar: T.BLOB("medium"),
  born: T.DATEONLY,
}, { paranoid: true });
const Task = db.define("task", {
  title: { type: T.STRING, comment: "What to do" },
  state: { type: T.ENUM("open", "doing", "done"), defaultValue: "open" },
  cost: T.DECIMAL(12, 2),
  views: { type: T.BIGINT.UNSIGNED, defaultValue: 0 },
  due: T.DATE(3),
}, { version: true, indexes: [{ fields: ["state", { name: "title", length: 10 }] }] });
const Label = db.define("label", { name: T.STRING(20) }, { timestamps: false });
User.hasMany(Task, { onDelete: "CASCADE" });
Task.belongsTo(User);
Task.belongsTo(Task, { as: "parent" });
Task.belongsToMany(Label, { through: "task_labels" });

async function up() {
  await schema.createTable("notes", {
    id: { type: T.INTEGER, primaryKey: true, autoIncrement: true },
    body: { type: T.STRING(50), defaultValue: "none" },
  });
  await schema.bulkInsert("notes", [{ body: "first" }]);
  await schema.addColumn("notes", "userId", { type: T.INTEGER, references: { model: "users", key: "id" } });
  await schema.renameColumn("notes", "body", "words");
  await schema.changeColumn("notes", "words", { type: T.STRING(200), allowNull: false });
  await schema.addConstraint("notes", { type: "unique", fields: ["words"], name: "said_once" });
}

async function down() {
  await schema.removeConstraint("notes", "said_once");
  await schema.removeColumn("notes", "userId");
  expect(Object.keys(await schema.describeTable("notes")), ["id", "words"]);
  await schema.dropTable("notes");
}

async function migrate() {
  await db.sync();
  await up();
  const references = await schema.getForeignKeyReferencesForTable("notes");
  expect(references.map((it) => [it.columnName, it.referencedTableName]), [["userId", "users"]]);
  await down();
  await schema.dropAllTables();
  expect(await schema.showAllTables(), []);
  await db.sync();
  const tasks = await schema.describeTable("tasks");
  await db.sync({ alter: true });
  expect(await schema.describeTable("tasks"), tasks);
  expect([tasks.state.type, tasks.state.defaultValue], ["ENUM('open','doing','done')", "open"]);
  expect([tasks.id.autoIncrement, tasks.title.comment], [true, "What to do"]);
  const index = (await schema.showIndex("tasks")).find((it) => it.name === "tasks_state_title");
  expect(index.fields.map((it) => [it.attribute, it.length]), [["state", undefined], ["title", 10]]);
  await up();
}

async function work() {
  const avatar = Buffer.from([0, 255, 39, 92]);
  const profile = { city: "Köln", skills: ["sql"], level: 3 };
  const ann = await User.create({ email: "ann@example.com", profile, avatar, born: "1990-02-28" });
  await ann.reload();
  expect([ann.id, ann.admin, ann.profile, ann.avatar, ann.born], [1, false, profile, avatar, "1990-02-28"]);
  expect(await User.count({ where: { "profile.city": "Köln", profile: { level: { [Op.gt]: 2 } } } }), 1);
  expect((await User.findOrCreate({ where: { email: "ANN@example.com" } }))[1], false);
  const [bob] = await User.findOrCreate({ where: { email: "bob@example.com" } });
  await rejects(User.create({ email: "Bob@example.com" }), (error) => {
    expect([error.name, error.fields], ["SequelizeUniqueConstraintError", { email: "Bob@example.com" }]);
    return true;
  });
  await rejects(Task.create({ userId: 99 }), { name: "SequelizeForeignKeyConstraintError", fields: ["userId"] });

  const due = new Date("2024-05-06T07:08:09.123Z");
  const [plan, build, ship] = await Task.bulkCreate([
    { title: "Plan", state: "done", cost: "10.005", userId: ann.id, due },
    { title: "build", state: "doing", cost: 20, userId: ann.id },
    { title: "Ship 🚢", cost: 0.1, userId: bob.id },
  ]);
  const titles = async (options) => (await Task.findAll(options)).map((task) => task.title);
  expect([(await plan.reload()).cost, plan.due], ["10.01", due]);
  expect(await titles({ order: ["state"] }), ["Ship 🚢", "build", "Plan"]);
  expect(await titles({ where: { title: { [Op.regexp]: "^[bp]" } }, order: ["title"] }), ["build", "Plan"]);
  expect(await titles({ where: where(fn("YEAR", col("due")), 2024) }), ["Plan"]);
  expect([await Task.sum("cost"), await Task.max("due")], [30.11, due]);

  await build.setParent(plan);
  await build.setLabels(await Label.bulkCreate([{ name: "a" }, { name: "b" }]));
  const page = await User.findAndCountAll({
    include: { model: Task, required: true, include: [{ model: Label, required: true }, "parent"] },
    distinct: true,
    limit: 1,
  });
  const [task] = page.rows[0].tasks;
  expect([page.count, task.parent.title, task.labels.length], [1, "Plan", 2]);
  const totals = await User.findAll({
    attributes: ["email", [fn("COUNT", col("tasks.id")), "count"], [fn("AVG", col("cost")), "mean"]],
    include: { model: Task, attributes: [] },
    group: ["user.id"],
    having: literal("count > 1"),
    raw: true,
  });
  expect(totals, [{ email: "ann@example.com", count: 2, mean: "15.005000" }]);

  expect((await User.upsert({ email: "bob@example.com", admin: true }))[1], false);
  expect((await User.upsert({ email: "cy@example.com" }))[1], true);
  await Label.bulkCreate([{ id: 1, name: "z" }, { id: 9, name: "y" }], { updateOnDuplicate: ["name"] });
  await Label.bulkCreate([{ id: 9, name: "ignored" }], { ignoreDuplicates: true });
  expect((await Label.findAll({ order: ["id"] })).map((label) => label.name), ["z", "b", "y"]);
  const stale = await Task.findByPk(ship.id);
  await ship.increment("views", { by: 5 });
  await rejects(stale.update({ title: "late" }), { name: "SequelizeOptimisticLockError" });
  expect(await Task.update({ state: "done" }, { where: { state: { [Op.ne]: "done" } }, limit: 1 }), [1]);

  const isolationLevel = Transaction.ISOLATION_LEVELS.SERIALIZABLE;
  await rejects(db.transaction({ isolationLevel }, async (transaction) => {
    const locked = await Task.findByPk(ship.id, { transaction, lock: true });
    await locked.destroy({ transaction });
    throw new Error("undo");
  }), /undo/);
  expect((await ship.reload()).views, 5);
  await bob.destroy();
  expect([await User.count(), await User.count({ paranoid: false })], [2, 3]);
  await bob.destroy({ force: true });
  expect(await Task.count(), 2);
}

migrate().then(work).finally(() => db.close());
