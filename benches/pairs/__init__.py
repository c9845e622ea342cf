"""A primary with one synchronous standby, on loopback, for each of three systems."""

from .mariadb import MariaDB
from .postgresql import PostgreSQL
from .understudy import Understudy

__all__ = ["MariaDB", "PostgreSQL", "Understudy"]
