# A shop on ActiveRecord: migrations both ways, the schema dump, and everyday queries.
#
# usage: ruby rails_app.rb PORT DATABASE
require "active_record"
require "stringio"
require "tmpdir"

def expect(found, wanted)
  raise "expected #{wanted.inspect}, found #{found.inspect}" unless found == wanted
end

def expect_error(kind)
  yield
rescue kind
  nil
else
  raise "expected #{kind}"
end

ActiveRecord::Base.establish_connection(
  adapter: "mysql2", host: "127.0.0.1", port: Integer(ARGV[0]), database: ARGV[1],
  username: "root", encoding: "utf8mb4"
)
ActiveRecord::Migration.verbose = false

MIGRATIONS = {
  "1_create_shop" => <<~RUBY,
    create_table :customers, comment: "People who buy" do |t|
      t.string :email, null: false, index: { unique: true }
      t.string :name, limit: 80, comment: "As printed"
      t.string :token, collation: "utf8mb4_bin"
      t.boolean :active, default: true, null: false
      t.date :born_on
      t.json :settings
      t.integer :orders_count, default: 0, null: false, unsigned: true
      t.integer :lock_version, default: 0, null: false
      t.timestamps
    end
    create_table :products do |t|
      t.string :sku, null: false, index: { unique: true }
      t.text :description, size: :medium
      t.decimal :price, precision: 10, scale: 2, default: "9.99", null: false
      t.float :weight
      t.binary :picture
      t.time :cutoff
      t.integer :stock, limit: 2, default: 0
      t.datetime :listed_at, default: -> { "CURRENT_TIMESTAMP" }
      t.index :description, length: 20
    end
    create_table :orders do |t|
      t.references :customer, null: false, foreign_key: { on_delete: :cascade }
      t.integer :status, limit: 1, default: 0
      t.datetime :placed_at, precision: 6
      t.string :note
    end
    create_table :lines do |t|
      t.references :order, foreign_key: { on_delete: :cascade }
      t.references :product, foreign_key: true
      t.integer :quantity, null: false
      t.decimal :price, precision: 10, scale: 2
      t.virtual :total, type: :decimal, precision: 12, scale: 2, as: "price * quantity", stored: true
    end
    create_table(:tags) { |t| t.string :label }
    create_join_table(:products, :tags) { |t| t.index %i[product_id tag_id], unique: true }
  RUBY
  "2_reshape_shop" => <<~RUBY
    rename_column :orders, :note, :remark
    change_column_default :orders, :remark, from: nil, to: "it's new"
    change_column_null :tags, :label, false
    change_table :customers, bulk: true do |t|
      t.string :country, limit: 2, after: :name
      t.index %i[country name], order: { name: :desc }
    end
    rename_index :customers, "index_customers_on_country_and_name", "by_country"
    add_check_constraint :lines, "quantity > 0", name: "some_quantity"
    add_index :products, :sku, type: :fulltext, name: "words"
    rename_table :lines, :order_lines
    reversible do |way|
      way.up { change_column :tags, :label, :string, limit: 40, null: false }
      way.down { change_column :tags, :label, :string, null: false }
    end
  RUBY
}.freeze

def connection = ActiveRecord::Base.connection
def schema = ActiveRecord::SchemaDumper.dump(connection, StringIO.new).string

Dir.mktmpdir do |directory|
  MIGRATIONS.each do |name, body|
    title = name.sub(/\d+_/, "").camelize
    File.write("#{directory}/#{name}.rb",
               "class #{title} < ActiveRecord::Migration[6.1]\ndef change\n#{body}end\nend\n")
  end
  context = ActiveRecord::MigrationContext.new(directory, connection.schema_migration)
  context.migrate(1)
  first = schema
  context.migrate
  second = schema
  context.rollback
  expect schema, first
  context.migrate(0)
  expect connection.tables.sort, %w[ar_internal_metadata schema_migrations]
  context.migrate
  expect schema, second
  [
    't.string "token", collation: "utf8mb4_bin"',
    't.boolean "active", default: true, null: false',
    't.integer "orders_count", default: 0, null: false, unsigned: true',
    't.text "description", size: :medium',
    't.decimal "price", precision: 10, scale: 2, default: "9.99", null: false',
    't.datetime "listed_at", default: -> { "CURRENT_TIMESTAMP" }',
    't.string "remark", default: "it\'s new"',
    'name: "by_country", order: { name: :desc }',
    'name: "index_products_on_description", length: 20',
    'name: "words", type: :fulltext',
    'comment: "People who buy"',
    'name: "some_quantity"',
    'add_foreign_key "orders", "customers", on_delete: :cascade'
  ].each { |line| raise "the schema lacks #{line}:\n#{second}" unless second.include?(line) }
  File.write("#{directory}/schema", second)
  connection.disable_referential_integrity { load "#{directory}/schema" }
  expect schema, second
end

class Customer < ActiveRecord::Base
  has_many :orders
  has_many :order_lines, through: :orders
  validates :email, uniqueness: { case_sensitive: false }
  validates :token, uniqueness: { case_sensitive: true }, allow_nil: true
end

class Order < ActiveRecord::Base
  belongs_to :customer, counter_cache: true
  has_many :order_lines
  enum status: %i[open paid shipped]
end

class OrderLine < ActiveRecord::Base
  belongs_to :order
  belongs_to :product
end

class Product < ActiveRecord::Base
  has_and_belongs_to_many :tags
end

class Tag < ActiveRecord::Base; end

zoe = Customer.create!(email: "zoe@example.com", name: "Zoë 🛒", token: "Ab", country: "FR",
                       born_on: Date.new(1990, 2, 28), settings: { theme: "dark", sizes: [1, 2] })
bob = Customer.create!(email: "bob@example.com", name: "bob", token: "ab", active: false)
expect [zoe.id, bob.id], [1, 2]
expect Customer.find_by(email: "ZOE@example.com").attributes, zoe.reload.attributes
expect [zoe.name, zoe.settings], ["Zoë 🛒", { "theme" => "dark", "sizes" => [1, 2] }]
expect Customer.new(email: "BOB@example.com").valid?, false
expect Customer.where("name LIKE ?", "zoe%").ids, [zoe.id]
expect Customer.where("settings->>'$.theme' = ?", "dark").ids, [zoe.id]
expect Customer.order(:name).pluck(:active), [false, true]

picture = (0..255).to_a.pack("C*")
tea = Product.create!(sku: "green tea", price: "4.255", weight: 0.1, picture: picture, cutoff: "17:30")
Product.insert_all([{ sku: "pot", price: 30 }, { sku: "GREEN TEA", price: 1 }])
Product.upsert_all([{ sku: "pot", price: 25 }, { sku: "cup", price: 7.5 }])
expect Product.order(:sku).pluck(:price), %w[7.5 4.26 25].map(&:to_d)
expect [tea.reload.picture, tea.weight, tea.cutoff.strftime("%R")], [picture, 0.1, "17:30"]
expect Product.where("MATCH (sku) AGAINST (?)", "green").ids, [tea.id]
tea.tags << Tag.create!(label: "drink") << Tag.create!(label: "leaf")
expect Product.joins(:tags).distinct.pluck(:sku), ["green tea"]
expect Product.where.missing(:tags).count, 2

placed = Time.utc(2024, 3, 31, 23, 59, 59, 123_456)
[zoe, zoe, bob].each_with_index do |customer, index|
  order = customer.orders.create!(placed_at: placed + (index * 86_400), status: index)
  Product.find_each(batch_size: 2) do |product|
    order.order_lines.create!(product: product, price: product.price, quantity: index + 1)
  end
end
expect [Order.first.placed_at, Order.first.remark, zoe.reload.orders_count], [placed, "it's new", 2]
expect OrderLine.sum(:total), "220.56".to_d
expect OrderLine.average(:price), "12.253333".to_d
expect Order.group(:status).count, { "open" => 1, "paid" => 1, "shipped" => 1 }
expect Order.group("DATE_FORMAT(placed_at, '%Y-%m')").count, { "2024-03" => 1, "2024-04" => 2 }
expect Order.where(placed_at: placed..(placed + 1)).count, 1
expect Customer.joins(:order_lines).group(:email).having("COUNT(*) > 3").sum("order_lines.total"),
       { "zoe@example.com" => "110.28".to_d }
eager = Customer.eager_load(orders: :order_lines).order(:email).limit(1).offset(1)
expect eager.flat_map(&:orders).sum { |order| order.order_lines.size }, 6
expect Customer.where(id: Order.shipped.select(:customer_id)).or(Customer.where(country: "DE")).to_a, [bob]
expect Order.joins(:customer).where(customers: { active: false }).update_all(remark: "held"), 1
expect Product.order(price: :desc).limit(2).update_all("stock = stock + 5"), 2
expect OrderLine.joins(:order).where(orders: { remark: "held" }, product: tea).delete_all, 1
expect Customer.where(id: 1).explain.include?("customers"), true

expect_error(ActiveRecord::RecordNotUnique) { Product.create!(sku: "Pot") }
expect_error(ActiveRecord::InvalidForeignKey) { tea.delete }
expect_error(ActiveRecord::NotNullViolation) { Tag.create!(label: nil) }
expect_error(ActiveRecord::NotNullViolation) { Tag.create! }
expect_error(ActiveRecord::ValueTooLong) { Tag.create!(label: "x" * 41) }
expect_error(ActiveRecord::RangeError) { Product.update_all("stock = 40000") }
expect_error(ActiveRecord::StatementInvalid) { OrderLine.update_all(quantity: 0) }
stale = Customer.find(zoe.id)
zoe.with_lock { zoe.update!(country: "BE") }
expect_error(ActiveRecord::StaleObjectError) { stale.update!(country: "NL") }
Tag.transaction(isolation: :read_committed) do
  Tag.create!(label: "kept")
  Tag.transaction(requires_new: true) do
    Tag.create!(label: "undone")
    raise ActiveRecord::Rollback
  end
end
expect Tag.order(:label).pluck(:label), %w[drink kept leaf]
expect Product.create_or_find_by!(sku: "CUP").sku, "cup"
bob.delete
expect [Order.count, OrderLine.count], [2, 6]
connection.insert_fixtures_set({ "tags" => [{ "id" => 7, "label" => "a" }, { "label" => "b" }] }, ["tags"])
expect Tag.pluck(:label).sort, %w[a b]
connection.truncate_tables("products_tags", "tags")
expect Tag.create!(label: "again").id, 1
