/*M!999999\- enable the sandbox mode */ 
-- MariaDB dump 10.19  Distrib 10.11.19-MariaDB, for debian-linux-gnu (x86_64)
--
-- Host: 127.0.0.1    Database: app
-- ------------------------------------------------------
-- Server version	8.0.40-Understudy-0.1.0

/*!40101 SET @OLD_CHARACTER_SET_CLIENT=@@CHARACTER_SET_CLIENT */;
/*!40101 SET @OLD_CHARACTER_SET_RESULTS=@@CHARACTER_SET_RESULTS */;
/*!40101 SET @OLD_COLLATION_CONNECTION=@@COLLATION_CONNECTION */;
/*!40101 SET NAMES utf8mb4 */;
/*!40103 SET @OLD_TIME_ZONE=@@TIME_ZONE */;
/*!40103 SET TIME_ZONE='+00:00' */;
/*!40014 SET @OLD_UNIQUE_CHECKS=@@UNIQUE_CHECKS, UNIQUE_CHECKS=0 */;
/*!40014 SET @OLD_FOREIGN_KEY_CHECKS=@@FOREIGN_KEY_CHECKS, FOREIGN_KEY_CHECKS=0 */;
/*!40101 SET @OLD_SQL_MODE=@@SQL_MODE, SQL_MODE='NO_AUTO_VALUE_ON_ZERO' */;
/*!40111 SET @OLD_SQL_NOTES=@@SQL_NOTES, SQL_NOTES=0 */;

--
-- Current Database: `app`
--

CREATE DATABASE `app` DEFAULT CHARACTER SET utf8mb4;

USE `app`;

--
-- Table structure for table `audit`
--

DROP TABLE IF EXISTS `audit`;
/*!40101 SET @saved_cs_client     = @@character_set_client */;
/*!40101 SET character_set_client = utf8mb4 */;
CREATE TABLE `audit` (
  `id` integer NOT NULL,
  `order_id` int DEFAULT NULL REFERENCES `orders` (`id`) ON DELETE CASCADE,
  `kind` enum('placed','changed') DEFAULT NULL,
  `tags` set('rush','bulk','gift') DEFAULT NULL,
  `took` time DEFAULT NULL,
  `amount` decimal(10,2) DEFAULT NULL,
  `exact_amount` decimal(30,4) DEFAULT NULL,
  `note` text DEFAULT NULL,
  PRIMARY KEY (`id`)
) DEFAULT CHARSET=utf8mb4;
/*!40101 SET character_set_client = @saved_cs_client */;

--
-- Dumping data for table `audit`
--

LOCK TABLES `audit` WRITE;
/*!40000 ALTER TABLE `audit` DISABLE KEYS */;
INSERT INTO `audit` VALUES
(1,1,'placed','gift,rush','01:02:03',0.70,0.1000,'cafÃ©:3'),
(2,2,'placed','gift,rush','01:02:03',120.50,120.5000,'desk:0'),
(3,1,'changed','bulk','-100:00:00',0.20,2.1000,'4');
/*!40000 ALTER TABLE `audit` ENABLE KEYS */;
UNLOCK TABLES;

--
-- Temporary table structure for view `deadlines`
--

DROP TABLE IF EXISTS `deadlines`;
/*!50001 DROP VIEW IF EXISTS `deadlines`*/;
SET @saved_cs_client     = @@character_set_client;
SET character_set_client = utf8mb4;
/*!50001 CREATE VIEW `deadlines` AS SELECT
 NULL AS `id`,
 NULL AS `due`,
 NULL AS `shown` */;
SET character_set_client = @saved_cs_client;

--
-- Temporary table structure for view `documents`
--

DROP TABLE IF EXISTS `documents`;
/*!50001 DROP VIEW IF EXISTS `documents`*/;
SET @saved_cs_client     = @@character_set_client;
SET character_set_client = utf8mb4;
/*!50001 CREATE VIEW `documents` AS SELECT
 NULL AS `id`,
 NULL AS `second`,
 NULL AS `bb`,
 NULL AS `e`,
 NULL AS `s` */;
SET character_set_client = @saved_cs_client;

--
-- Table structure for table `halves`
--

DROP TABLE IF EXISTS `halves`;
/*!40101 SET @saved_cs_client     = @@character_set_client */;
/*!40101 SET character_set_client = utf8mb4 */;
CREATE TABLE `halves` (
  `k` int NOT NULL,
  `n` int DEFAULT NULL
) DEFAULT CHARSET=utf8mb4
PARTITION BY LIST (k / 2)
(PARTITION `low` VALUES IN (0,1));
/*!40101 SET character_set_client = @saved_cs_client */;

--
-- Dumping data for table `halves`
--

LOCK TABLES `halves` WRITE;
/*!40000 ALTER TABLE `halves` DISABLE KEYS */;
INSERT INTO `halves` VALUES
(0,1),
(3,2);
/*!40000 ALTER TABLE `halves` ENABLE KEYS */;
UNLOCK TABLES;

--
-- Temporary table structure for view `late`
--

DROP TABLE IF EXISTS `late`;
/*!50001 DROP VIEW IF EXISTS `late`*/;
SET @saved_cs_client     = @@character_set_client;
SET character_set_client = utf8mb4;
/*!50001 CREATE VIEW `late` AS SELECT
 NULL AS `id`,
 NULL AS `shout`,
 NULL AS `more` */;
SET character_set_client = @saved_cs_client;

--
-- Temporary table structure for view `lower_words`
--

DROP TABLE IF EXISTS `lower_words`;
/*!50001 DROP VIEW IF EXISTS `lower_words`*/;
SET @saved_cs_client     = @@character_set_client;
SET character_set_client = utf8mb4;
/*!50001 CREATE VIEW `lower_words` AS SELECT
 NULL AS `id`,
 NULL AS `exact`,
 NULL AS `folded` */;
SET character_set_client = @saved_cs_client;

--
-- Table structure for table `notes`
--

DROP TABLE IF EXISTS `notes`;
/*!40101 SET @saved_cs_client     = @@character_set_client */;
/*!40101 SET character_set_client = utf8mb4 */;
CREATE VIRTUAL TABLE `notes` USING fts5(title, body);
/*!40101 SET character_set_client = @saved_cs_client */;

--
-- Dumping data for table `notes`
--

LOCK TABLES `notes` WRITE;
/*!40000 ALTER TABLE `notes` DISABLE KEYS */;
INSERT INTO `notes` VALUES
('first','the quick fox'),
('second','a lazy dog'),
('third','the dog and the fox');
/*!40000 ALTER TABLE `notes` ENABLE KEYS */;
UNLOCK TABLES;

--
-- Table structure for table `numbers`
--

DROP TABLE IF EXISTS `numbers`;
/*!40101 SET @saved_cs_client     = @@character_set_client */;
/*!40101 SET character_set_client = utf8mb4 */;
CREATE TABLE `numbers` (
  `id` int NOT NULL,
  `ti` tinyint DEFAULT NULL,
  `tu` tinyint unsigned DEFAULT NULL,
  `si` smallint DEFAULT NULL,
  `mi` mediumint DEFAULT NULL,
  `i` int DEFAULT NULL,
  `iu` int unsigned DEFAULT NULL,
  `wide` integer DEFAULT NULL,
  `bi` bigint DEFAULT NULL,
  `bu` bigint unsigned DEFAULT NULL,
  `flag` tinyint(1) DEFAULT NULL,
  `bits` bit(9) DEFAULT NULL,
  `bits64` bit(64) DEFAULT NULL,
  `y` year DEFAULT NULL,
  `narrow` decimal(15,2) DEFAULT NULL,
  `long_one` decimal(65,30) DEFAULT NULL,
  `f` float DEFAULT NULL,
  `d` double DEFAULT NULL,
  `r` double DEFAULT NULL,
  `n` numeric DEFAULT NULL,
  `anything` any DEFAULT NULL,
  PRIMARY KEY (`id`)
) DEFAULT CHARSET=utf8mb4;
/*!40101 SET character_set_client = @saved_cs_client */;

--
-- Dumping data for table `numbers`
--

LOCK TABLES `numbers` WRITE;
/*!40000 ALTER TABLE `numbers` DISABLE KEYS */;
INSERT INTO `numbers` VALUES
(1,-128,0,-32768,-8388608,-2147483648,0,-9223372036854775808,-9223372036854775808,0,0,'\0\0','\0\0\0\0\0\0\0\0',1901,-9999999999999.99,-99999999999999999999999999999999999.999999999999999999999999999999,-0.1,-1.7976931348623157e308,-2.5,'-7','text'),
(2,127,255,32767,8388607,2147483647,4294967295,9223372036854775807,9223372036854775807,18446744073709551615,1,'ÿ','ÿÿÿÿÿÿÿÿ',2155,9999999999999.99,0.000000000000000000000000000001,0.123456789012,1e-300,16777217.5,'2.5','12'),
(3,0,1,0,0,0,1,5000000000,0,9223372036854775808,5,'\0','€\0\0\0\0\0\0\0',12,0.10,10.000000000000000000000000000000,1.5,0.30000000000000004,3,'9007199254740993','\0ÿ'),
(4,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,'1.5');
/*!40000 ALTER TABLE `numbers` ENABLE KEYS */;
UNLOCK TABLES;

--
-- Table structure for table `orders`
--

DROP TABLE IF EXISTS `orders`;
/*!40101 SET @saved_cs_client     = @@character_set_client */;
/*!40101 SET character_set_client = utf8mb4 */;
CREATE TABLE `orders` (
  `id` int NOT NULL AUTO_INCREMENT,
  `item` varchar(10) NOT NULL DEFAULT 'lamp',
  `qty` int NOT NULL DEFAULT (7 / 2),
  `price` decimal(10,2) NOT NULL DEFAULT '9.99',
  `day` date NOT NULL DEFAULT '2024-05-17',
  `code` varchar(10) DEFAULT ('n' || LENGTH('Ã©')),
  `made` timestamp DEFAULT CURRENT_TIMESTAMP,
  `half` int GENERATED ALWAYS AS (`qty` / 2) STORED,
  `label` varchar(30) GENERATED ALWAYS AS (`item` || '#' || length(`item`)) VIRTUAL,
  `total` decimal(12,2) GENERATED ALWAYS AS (understudy_store((CAST(decimal_mul(`price`, `qty`) AS REAL)), 'decimal(12,2)', 'total')) STORED,
  PRIMARY KEY (`id`),
  KEY `quarter_key` ((((strftime('%m', `day`) + 2) / 3))),
  CONSTRAINT `short_item` CHECK (length(`item`) <= 4),
  CONSTRAINT `few` CHECK (`qty` / 2 <= 5),
  CONSTRAINT `not_void` CHECK (`item` <> 'void')
) AUTO_INCREMENT=3 DEFAULT CHARSET=utf8mb4 COMMENT='Orders';
/*!40101 SET character_set_client = @saved_cs_client */;

--
-- Dumping data for table `orders`
--

LOCK TABLES `orders` WRITE;
/*!40000 ALTER TABLE `orders` DISABLE KEYS */;
INSERT INTO `orders` VALUES
(1,'cafÃ©',7,0.30,'2023-12-31','n1','2024-01-01 00:00:00',3,'cafÃ©#4',2.10),
(2,'desk',1,120.50,'2024-04-01','n1','2024-01-01 00:00:00',0,'desk#4',120.50);
/*!40000 ALTER TABLE `orders` ENABLE KEYS */;
UNLOCK TABLES;

--
-- Table structure for table `pairs`
--

DROP TABLE IF EXISTS `pairs`;
/*!40101 SET @saved_cs_client     = @@character_set_client */;
/*!40101 SET character_set_client = utf8mb4 */;
CREATE TABLE `pairs` (
  `name` varchar(10) NOT NULL,
  `n` int NOT NULL,
  `weight` decimal(20,2) DEFAULT NULL,
  PRIMARY KEY (`name`, `n`)
) WITHOUT ROWID DEFAULT CHARSET=utf8mb4;
/*!40101 SET character_set_client = @saved_cs_client */;

--
-- Dumping data for table `pairs`
--

LOCK TABLES `pairs` WRITE;
/*!40000 ALTER TABLE `pairs` DISABLE KEYS */;
INSERT INTO `pairs` VALUES
('K',1,9.50),
('k',-1,-100.00),
('k',1,10.00);
/*!40000 ALTER TABLE `pairs` ENABLE KEYS */;
UNLOCK TABLES;

--
-- Table structure for table `people`
--

DROP TABLE IF EXISTS `people`;
/*!40101 SET @saved_cs_client     = @@character_set_client */;
/*!40101 SET character_set_client = utf8mb4 */;
CREATE TABLE `people` (
  `name` varchar(10) COLLATE utf8mb4_general_ci NOT NULL,
  `age` int DEFAULT NULL,
  PRIMARY KEY (`name`)
) DEFAULT CHARSET=utf8mb4;
/*!40101 SET character_set_client = @saved_cs_client */;

--
-- Dumping data for table `people`
--

LOCK TABLES `people` WRITE;
/*!40000 ALTER TABLE `people` DISABLE KEYS */;
INSERT INTO `people` VALUES
('Ann',30),
('Ã„nn',31),
('Ã¤nn',32);
/*!40000 ALTER TABLE `people` ENABLE KEYS */;
UNLOCK TABLES;

--
-- Table structure for table `readings`
--

DROP TABLE IF EXISTS `readings`;
/*!40101 SET @saved_cs_client     = @@character_set_client */;
/*!40101 SET character_set_client = utf8mb4 */;
CREATE TABLE `readings` (
  `day` date NOT NULL,
  `value` double DEFAULT NULL
) DEFAULT CHARSET=utf8mb4
PARTITION BY RANGE (YEAR(day))
(PARTITION `y2023` VALUES LESS THAN (2024),
 PARTITION `y2024` VALUES LESS THAN (2025));
/*!40101 SET character_set_client = @saved_cs_client */;

--
-- Dumping data for table `readings`
--

LOCK TABLES `readings` WRITE;
/*!40000 ALTER TABLE `readings` DISABLE KEYS */;
INSERT INTO `readings` VALUES
('2023-12-31',1.5),
('2024-01-01',-2);
/*!40000 ALTER TABLE `readings` ENABLE KEYS */;
UNLOCK TABLES;

--
-- Table structure for table `regions`
--

DROP TABLE IF EXISTS `regions`;
/*!40101 SET @saved_cs_client     = @@character_set_client */;
/*!40101 SET character_set_client = utf8mb4 */;
CREATE TABLE `regions` (
  `code` varchar(2) NOT NULL,
  `n` int DEFAULT NULL
) DEFAULT CHARSET=utf8mb4
PARTITION BY LIST COLUMNS (code)
(PARTITION `lower_case` VALUES IN ('a','b'),
 PARTITION `upper_case` VALUES IN ('A'));
/*!40101 SET character_set_client = @saved_cs_client */;

--
-- Dumping data for table `regions`
--

LOCK TABLES `regions` WRITE;
/*!40000 ALTER TABLE `regions` DISABLE KEYS */;
INSERT INTO `regions` VALUES
('a',1),
('A',2);
/*!40000 ALTER TABLE `regions` ENABLE KEYS */;
UNLOCK TABLES;

--
-- Temporary table structure for view `report`
--

DROP TABLE IF EXISTS `report`;
/*!50001 DROP VIEW IF EXISTS `report`*/;
SET @saved_cs_client     = @@character_set_client;
SET character_set_client = utf8mb4;
/*!50001 CREATE VIEW `report` AS SELECT
 NULL AS `id`,
 NULL AS `letters`,
 NULL AS `size`,
 NULL AS `quarter`,
 NULL AS `pairs`,
 NULL AS `shout`,
 NULL AS `price`,
 NULL AS `amount`,
 NULL AS `third`,
 NULL AS `day`,
 NULL AS `age`,
 NULL AS `joined` */;
SET character_set_client = @saved_cs_client;

--
-- Table structure for table `rigid`
--

DROP TABLE IF EXISTS `rigid`;
/*!40101 SET @saved_cs_client     = @@character_set_client */;
/*!40101 SET character_set_client = utf8mb4 */;
CREATE TABLE `rigid` (
  `id` integer NOT NULL,
  `note` text DEFAULT NULL,
  PRIMARY KEY (`id`)
) STRICT DEFAULT CHARSET=utf8mb4;
/*!40101 SET character_set_client = @saved_cs_client */;

--
-- Dumping data for table `rigid`
--

LOCK TABLES `rigid` WRITE;
/*!40000 ALTER TABLE `rigid` DISABLE KEYS */;
INSERT INTO `rigid` VALUES
(1,'one');
/*!40000 ALTER TABLE `rigid` ENABLE KEYS */;
UNLOCK TABLES;

--
-- Table structure for table `strings`
--

DROP TABLE IF EXISTS `strings`;
/*!40101 SET @saved_cs_client     = @@character_set_client */;
/*!40101 SET character_set_client = utf8mb4 */;
CREATE TABLE `strings` (
  `id` int NOT NULL,
  `c` char(5) DEFAULT NULL,
  `v` varchar(10) DEFAULT NULL,
  `tt` tinytext DEFAULT NULL,
  `t` text DEFAULT NULL,
  `mt` mediumtext DEFAULT NULL,
  `lt` longtext DEFAULT NULL,
  `e` enum('small','Medium','it''s large') DEFAULT NULL,
  `s` set('write','read','admin') DEFAULT NULL,
  `j` json DEFAULT NULL,
  `b` binary(4) DEFAULT NULL,
  `vb` varbinary(8) DEFAULT NULL,
  `tb` tinyblob DEFAULT NULL,
  `bl` blob DEFAULT NULL,
  `mb` mediumblob DEFAULT NULL,
  `lb` longblob DEFAULT NULL,
  PRIMARY KEY (`id`)
) DEFAULT CHARSET=utf8mb4;
/*!40101 SET character_set_client = @saved_cs_client */;

--
-- Dumping data for table `strings`
--

LOCK TABLES `strings` WRITE;
/*!40000 ALTER TABLE `strings` DISABLE KEYS */;
INSERT INTO `strings` VALUES
(1,'','','','','','','small','','null','','','','','',''),
(2,'ab  ','Ã©ðŸ˜€ ','xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx','it\'s \"q\" \\','ÃœnÃ¯','007','it\'s large','write,admin','{\"bb\":1,  \"a\":[1.50, 1e2], \"a\":\"twice\"}','a','\0ÿ\'','€','Ã(','text','\0\\\0'),
(3,'ABCDE','1e3','a','A','Ã¡','b','Medium','read','{\"a\": 1, \"bb\": [true, \"x\"]}','abcd','12','a','A','b','B'),
(4,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
/*!40000 ALTER TABLE `strings` ENABLE KEYS */;
UNLOCK TABLES;

--
-- Table structure for table `times`
--

DROP TABLE IF EXISTS `times`;
/*!40101 SET @saved_cs_client     = @@character_set_client */;
/*!40101 SET character_set_client = utf8mb4 */;
CREATE TABLE `times` (
  `id` int NOT NULL,
  `d` date DEFAULT NULL,
  `dt` datetime DEFAULT NULL,
  `dt3` datetime(3) DEFAULT NULL,
  `ts` timestamp DEFAULT NULL,
  `ts6` timestamp(6) DEFAULT NULL,
  `t` time DEFAULT NULL,
  `t6` time(6) DEFAULT NULL,
  PRIMARY KEY (`id`)
) DEFAULT CHARSET=utf8mb4;
/*!40101 SET character_set_client = @saved_cs_client */;

--
-- Dumping data for table `times`
--

LOCK TABLES `times` WRITE;
/*!40000 ALTER TABLE `times` DISABLE KEYS */;
INSERT INTO `times` VALUES
(1,'0001-01-01','1000-01-01 00:00:00','2024-02-29 13:00:00.500','1970-01-01 00:00:01','2038-01-19 03:14:07.999999','-838:59:59','-00:00:00.000001'),
(2,'9999-12-31','9999-12-31 23:59:59.999999','2024-02-29 13:00:00.123456','1950-06-01 12:00:00','2100-01-01 00:00:00.000000','838:59:59','100:00:00.000000'),
(3,'2024-02-29','2024-02-29 13:00:00','2024-02-29 00:00:00.000','2024-02-29 13:00:00.250000','2024-02-29 13:00:00.000000','09:30:00.500000','23:59:59.999999'),
(4,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
/*!40000 ALTER TABLE `times` ENABLE KEYS */;
UNLOCK TABLES;

--
-- Temporary table structure for view `totals`
--

DROP TABLE IF EXISTS `totals`;
/*!50001 DROP VIEW IF EXISTS `totals`*/;
SET @saved_cs_client     = @@character_set_client;
SET character_set_client = utf8mb4;
/*!50001 CREATE VIEW `totals` AS SELECT
 NULL AS `kind`,
 NULL AS `entries`,
 NULL AS `amount`,
 NULL AS `mean`,
 NULL AS `notes` */;
SET character_set_client = @saved_cs_client;

--
-- Table structure for table `words`
--

DROP TABLE IF EXISTS `words`;
/*!40101 SET @saved_cs_client     = @@character_set_client */;
/*!40101 SET character_set_client = utf8mb4 */;
CREATE TABLE `words` (
  `id` int NOT NULL AUTO_INCREMENT,
  `exact` varchar(20) NOT NULL,
  `folded` varchar(20) COLLATE utf8mb4_general_ci DEFAULT NULL,
  `added` decimal(6,1) NOT NULL DEFAULT '2.5',
  PRIMARY KEY (`id`),
  UNIQUE KEY `exact_key` (`exact`),
  UNIQUE KEY `folded_key` (`folded`),
  KEY `prefix_key` (`exact`),
  UNIQUE KEY `length_key` ((length(`exact`) / 2), (`exact` || '!'))
) AUTO_INCREMENT=7 DEFAULT CHARSET=utf8mb4;
/*!40101 SET character_set_client = @saved_cs_client */;

--
-- Dumping data for table `words`
--

LOCK TABLES `words` WRITE;
/*!40000 ALTER TABLE `words` DISABLE KEYS */;
INSERT INTO `words` VALUES
(1,'a','e',2.5),
(2,'A','Ã©',2.5),
(3,'Ã¡','Ã‰',2.5),
(4,'a ','e ',2.5),
(5,'abc','Z',2.5),
(6,'abd','_',2.5);
/*!40000 ALTER TABLE `words` ENABLE KEYS */;
UNLOCK TABLES;

--
-- Current Database: `imported`
--

CREATE DATABASE `imported` DEFAULT CHARACTER SET utf8mb4;

USE `imported`;

--
-- Temporary table structure for view `kinds`
--

DROP TABLE IF EXISTS `kinds`;
/*!50001 DROP VIEW IF EXISTS `kinds`*/;
SET @saved_cs_client     = @@character_set_client;
SET character_set_client = utf8mb4;
/*!50001 CREATE VIEW `kinds` AS SELECT
 NULL AS `id`,
 NULL AS `kind`,
 NULL AS `half`,
 NULL AS `padded` */;
SET character_set_client = @saved_cs_client;

--
-- Table structure for table `mixed`
--

DROP TABLE IF EXISTS `mixed`;
/*!40101 SET @saved_cs_client     = @@character_set_client */;
/*!40101 SET character_set_client = utf8mb4 */;
CREATE TABLE `mixed` (
  `id` integer DEFAULT NULL,
  `untyped` any DEFAULT NULL,
  `n` integer DEFAULT NULL,
  `r` double DEFAULT NULL,
  `t` text DEFAULT NULL,
  `b` blob DEFAULT NULL,
  `num` numeric DEFAULT NULL,
  `day` any DEFAULT NULL,
  `v` text DEFAULT NULL,
  `price` any DEFAULT NULL,
  PRIMARY KEY (`id`)
) DEFAULT CHARSET=utf8mb4;
/*!40101 SET character_set_client = @saved_cs_client */;

--
-- Dumping data for table `mixed`
--

LOCK TABLES `mixed` WRITE;
/*!40000 ALTER TABLE `mixed` DISABLE KEYS */;
INSERT INTO `mixed` VALUES
(1,'1','9223372036854775807','0.1','text','\0ÿ','10','2024-02-29','ab','1.5'),
(2,'one','many','half','ÿ','text','ten','yesterday','too long','1.005'),
(3,'1.5','2.5','€','12','7','2.5','1709164800','3','free'),
(4,'þ','ý',NULL,NULL,'0.25',NULL,NULL,NULL,NULL);
/*!40000 ALTER TABLE `mixed` ENABLE KEYS */;
UNLOCK TABLES;

--
-- Table structure for table `tags`
--

DROP TABLE IF EXISTS `tags`;
/*!40101 SET @saved_cs_client     = @@character_set_client */;
/*!40101 SET character_set_client = utf8mb4 */;
CREATE TABLE `tags` (
  `id` integer DEFAULT NULL AUTO_INCREMENT,
  `name` text NOT NULL UNIQUE,
  `folded` text COLLATE utf8mb4_general_ci DEFAULT NULL UNIQUE,
  `trimmed` text COLLATE RTRIM DEFAULT NULL,
  `uses` integer DEFAULT (9 / 2) CHECK (typeof(uses) = 'integer'),
  PRIMARY KEY (`id`),
  KEY `busy` (length(name)) WHERE uses > 1
) AUTO_INCREMENT=3 DEFAULT CHARSET=utf8mb4;
/*!40101 SET character_set_client = @saved_cs_client */;

--
-- Dumping data for table `tags`
--

LOCK TABLES `tags` WRITE;
/*!40000 ALTER TABLE `tags` DISABLE KEYS */;
INSERT INTO `tags` VALUES
(1,'a','x','p  ',4),
(2,'A','y','P',4);
/*!40000 ALTER TABLE `tags` ENABLE KEYS */;
UNLOCK TABLES;

--
-- Current Database: `app`
--

USE `app`;

--
-- Final view structure for view `deadlines`
--

/*!50001 DROP VIEW IF EXISTS `deadlines`*/;
/*!50001 CREATE VIEW `deadlines` AS SELECT `id` AS `id`, date_add(`day`, (1), 'MONTH') AS `due`, date_format(`day`, '%e %M') AS `shown` FROM `orders` */;

--
-- Final view structure for view `documents`
--

/*!50001 DROP VIEW IF EXISTS `documents`*/;
/*!50001 CREATE VIEW `documents` AS SELECT `id` AS `id`, json_extract(`j`, '$.bb[1]') AS `second`, `j` ->> 'bb' AS `bb`, `e` AS `e`, `s` AS `s` FROM `strings` */;

--
-- Final view structure for view `late`
--

/*!50001 DROP VIEW IF EXISTS `late`*/;
/*!50001 CREATE VIEW `late` AS SELECT `id` AS `id`, `shout` AS `shout`, `pairs` + 1 AS `more` FROM `report` WHERE `quarter` > 2 */;

--
-- Final view structure for view `lower_words`
--

/*!50001 DROP VIEW IF EXISTS `lower_words`*/;
/*!50001 CREATE VIEW `lower_words` AS SELECT `id` AS `id`, `exact` AS `exact`, `folded` AS `folded` FROM `words` WHERE `exact` = 'a' OR `folded` = 'z' */;

--
-- Final view structure for view `report`
--

/*!50001 DROP VIEW IF EXISTS `report`*/;
/*!50001 CREATE VIEW `report` AS SELECT `id` AS `id`, length(`item`) AS `letters`, length(`item`) AS `size`, ((strftime('%m', `day`) + 2) / 3) AS `quarter`, `qty` / 2 AS `pairs`, `item` || '!' AS `shout`, `price` AS `price`, CAST(decimal_mul(`price`, `qty`) AS REAL) AS `amount`, CAST(decimal_div(`price`, 3, 6) AS REAL) AS `third`, `day` AS `day`, ((unixepoch(date(`day`)) - unixepoch(date('2024-01-01'))) / 86400) AS `age`, concat(`item`, NULL) AS `joined` FROM `orders` */;

--
-- Final view structure for view `totals`
--

/*!50001 DROP VIEW IF EXISTS `totals`*/;
/*!50001 CREATE VIEW `totals`(`kind`, `entries`, `amount`, `mean`, `notes`) AS SELECT `kind` AS `kind`, count(*) AS `COUNT(*)`, (CAST(decimal_sum(`exact_amount`) AS TEXT) COLLATE decimal) AS `SUM(exact_amount)`, avg(`order_id`) AS `AVG(order_id)`, max(`note`) AS `MAX(note)` FROM `audit` GROUP BY `kind` */;

--
-- Current Database: `imported`
--

USE `imported`;

--
-- Final view structure for view `kinds`
--

/*!50001 DROP VIEW IF EXISTS `kinds`*/;
/*!50001 CREATE VIEW kinds AS SELECT id, typeof(untyped) || '/' || typeof(n) AS kind, id / 2 AS half, printf('%03d', id) AS padded FROM mixed */;
/*!40103 SET TIME_ZONE=@OLD_TIME_ZONE */;

/*!40101 SET SQL_MODE=@OLD_SQL_MODE */;
/*!40014 SET FOREIGN_KEY_CHECKS=@OLD_FOREIGN_KEY_CHECKS */;
/*!40014 SET UNIQUE_CHECKS=@OLD_UNIQUE_CHECKS */;
/*!40101 SET CHARACTER_SET_CLIENT=@OLD_CHARACTER_SET_CLIENT */;
/*!40101 SET CHARACTER_SET_RESULTS=@OLD_CHARACTER_SET_RESULTS */;
/*!40101 SET COLLATION_CONNECTION=@OLD_COLLATION_CONNECTION */;
/*!40111 SET SQL_NOTES=@OLD_SQL_NOTES */;

-- Dump completed on 2026-12-31 15:35:23
