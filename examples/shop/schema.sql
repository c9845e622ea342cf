CREATE TABLE product (
  name VARCHAR(40) PRIMARY KEY,
  price DECIMAL(8, 2) NOT NULL,
  stocked INT NOT NULL,
  in_stock INT NOT NULL CHECK (in_stock >= 0)
);

CREATE TABLE purchase (
  id BIGINT AUTO_INCREMENT PRIMARY KEY,
  token BIGINT NOT NULL UNIQUE,
  total DECIMAL(10, 2) NOT NULL
);

CREATE TABLE item (
  purchase BIGINT NOT NULL,
  product VARCHAR(40) NOT NULL,
  quantity INT NOT NULL,
  FOREIGN KEY (purchase) REFERENCES purchase (id),
  FOREIGN KEY (product) REFERENCES product (name)
);

CREATE TABLE delivery (token BIGINT PRIMARY KEY, product VARCHAR(40) NOT NULL);

INSERT INTO product VALUES ('rope', 12.50, 20, 20), ('lamp', 30.00, 20, 20), ('sailor''s knife', 7.95, 20, 20);
