CREATE TABLE account (id INT PRIMARY KEY, cents BIGINT NOT NULL);

-- Nothing here keeps one payment from being booked twice.
CREATE TABLE payment (id BIGINT NOT NULL, payer INT NOT NULL, payee INT NOT NULL, KEY (id));

-- careful.toml notes each request here before it pays.
CREATE TABLE request (id BIGINT PRIMARY KEY);

INSERT INTO account VALUES
  (1, 10000), (2, 10000), (3, 10000), (4, 10000), (5, 10000),
  (6, 10000), (7, 10000), (8, 10000), (9, 10000), (10, 10000);
