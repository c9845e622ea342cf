"""Seeded points, and queries about them, for ci/influxql.py.

InfluxDB leaves open the order of points that have one time. So only the measurement `grid` has
such points, and it is asked only what does not depend on their order.
"""

from dataclasses import dataclass
from datetime import UTC, datetime
from random import Random

SECOND = 10**9
HOUR = 3600 * SECOND
SPAN = 48 * HOUR
# Each span lies within one of InfluxDB's shards. Europe's or America's clocks change in all but one.
STARTS = ["2024-03-30", "2024-10-26", "2024-03-09", "2024-11-02", "1969-12-31"]
ZONES = ["Europe/Berlin", "America/New_York", "Asia/Kolkata", "UTC"]
PLOTS = ["north", "North", "south", "a b,c=d", "it's", "nörth", ""]
KINDS = ["1", "01", "clay", ""]
NUMBERS = ["wet", "n", '"deep x"']
FIELDS = [*NUMBERS, "ok", "note"]


def quoted(text: str) -> str:
    return "'" + text.replace("'", "\\'") + "'"


@dataclass
class Generator:
    rng: Random
    start: int

    @staticmethod
    def of(seed: int) -> "Generator":
        day = datetime.fromisoformat(STARTS[seed % len(STARTS)]).replace(tzinfo=UTC)
        return Generator(Random(seed), int(day.timestamp()) * SECOND)

    def one(self, *choices: str) -> str:
        return self.rng.choice(choices)

    def maybe(self, chance: float, text: str) -> str:
        return text if self.rng.random() < chance else ""

    def line(self, measurement: str, time: int, plot: str, kind: str, number: int) -> str:
        rng = self.rng
        plot = "".join("\\" + it if it in " ,=" else it for it in plot)
        tags = (f",kind={kind}" if kind else "") + (f",plot={plot}" if plot else "")
        fields = [
            f"wet={rng.randrange(-40, 400) / 4}",
            f"n={rng.randrange(-3, 12)}i",
            f"deep\\ x={rng.random() * 100}",
            f"ok={self.one('true', 'false')}",
            f'note="{self.one("dry", "Dry", "wet", "")}"',
        ]
        chosen = [it for it in fields[: 2 if measurement == "air" else 5] if rng.random() < 0.8]
        return f"{measurement}{tags} {','.join([f'id={number}i', *chosen])} {time}"

    def points(self) -> str:
        minutes = self.rng.sample(range(SPAN // (60 * SECOND)), 200)
        lines = [
            self.line(
                "soil" if number % 4 else "air",
                self.start + minute * 60 * SECOND + self.rng.choice([0, 0, 500_000_000, 1]),
                self.one(*PLOTS),
                self.one(*KINDS),
                number,
            )
            for number, minute in enumerate(minutes)
        ]
        for time in range(self.start, self.start + SPAN, 3 * HOUR):
            lines += [self.line("grid", time, plot, "clay", 0) for plot in PLOTS[:3]]
        return "\n".join(lines)

    def time(self, least_hour: int, most_hour: int) -> str:
        time = self.start + self.rng.randrange(least_hour * 6, most_hour * 6) * HOUR // 6
        date = datetime.fromtimestamp(time // SECOND, UTC)
        return self.one(
            str(time),
            f"{time // 10**6}ms",
            f"'{date:%Y-%m-%dT%H:%M:%SZ}'",
            f"'{date:%Y-%m-%d %H:%M:%S}'",
            f"'{date:%Y-%m-%dT%H:%M:%S}+00:00' + 90m",
        )

    def tag_test(self) -> str:
        return self.one(
            f"plot {self.one('=', '!=', '<>')} {quoted(self.one(*PLOTS))}",
            f'"kind"::tag {self.one("=", "!=")} {quoted(self.one(*KINDS))}',
        )

    def pattern_test(self) -> str:
        pattern = self.one("^north$", "(?i)^n", "^(south|North)$", ".*", "^$", r"^\w+$", r"b\,c")
        return f"plot {self.one('=~', '!~')} /{pattern}/"

    def test(self) -> str:
        order = self.one("<", "<=", ">", ">=", "=", "!=")
        equality = self.one("=", "!=")
        return self.one(
            self.tag_test(),
            self.tag_test(),
            self.pattern_test(),
            f"{self.one(*NUMBERS, 'n * 2', 'wet + n', 'absent')} {order} {self.one('3', '20.5')}",
            f"ok {equality} {self.one('true', 'false')}",
            f"note {self.one('=', '!=')} {quoted(self.one('dry', ''))}",
            f"note {self.one('=~', '!~')} /^d/",
            f"{self.one('absent', 'wet')} {equality} {quoted(self.one('', '3'))}",
        )

    def where(self, is_bounded: bool) -> str:
        parts = [
            self.maybe(0.4, self.test()),
            self.maybe(0.2, f"({self.test()} OR {self.test()})"),
            self.maybe(
                0.95 if is_bounded else 0.4, f"time {self.one('>', '>=')} {self.time(6, 20)}"
            ),
            self.maybe(1 if is_bounded else 0.4, f"time {self.one('<', '<=')} {self.time(22, 40)}"),
        ]
        return " WHERE " + " AND ".join(filter(None, parts)) if any(parts) else ""

    def tags(self) -> str:
        return self.one("", "", "plot", "kind", "plot, kind", "*", "/^k/", "absent")

    def interval(self) -> str:
        length = self.one("30m", "1h", "2h", "7h", "90m", "1d", "12h")
        return f"time({length}{self.maybe(0.2, self.one(', 15m', ', -1h'))})"

    def selector(self, field: str) -> str:
        # Which of two equal values a percentile picks is left open, so it gets a field with none.
        # Below 50 a small group has no such rank, and InfluxDB 1.6 then drops all later groups too.
        percentile = f'percentile("deep x", {self.one("50", "75", "99.9", "100")})'
        return self.one(*(f"{it}({field})" for it in ["min", "max", "first", "last"]), percentile)

    def aggregate(self) -> str:
        field = self.one(*NUMBERS)
        function = self.one("mean", "sum", "count", "median", "spread")
        return self.one(f"{function}({field})", f"{function}({field})", self.selector(field))

    def transformed(self, inner: str) -> str:
        unit = self.one("", ", 1s", ", 1h")
        return self.one(
            f"{self.one('derivative', 'non_negative_derivative', 'elapsed')}({inner}{unit})",
            f"{self.one('difference', 'non_negative_difference', 'cumulative_sum')}({inner})",
            f"moving_average({inner}, {self.one('2', '3')})",
        )

    def computed(self, left: str, right: str) -> str:
        operator = self.one("+", "-", "*", "/")
        return self.one(
            left,
            left,
            left,
            f"{left} AS {self.one('v', 'mean', 'wet')}",
            f"{left} {operator} {right}",
            f"({left} + 1) {operator} {self.one('2', '0', '-1.5')}",
            f"100 - -{left}",
            f"sqrt({left})",
            # InfluxDB 1.6 leaves a negative integer as it is, which its manual does not.
            f"abs({left} * 1.0)",
        )

    def columns(self, *choices: str) -> str:
        count = self.rng.choice([1, 1, 2, 3])
        return ", ".join(
            self.computed(self.one(*choices), self.one(*choices)) for _ in range(count)
        )

    def ending(self, groups: list[str], fill: str = "") -> str:
        return (
            (" GROUP BY " + ", ".join(filter(None, groups)) if any(groups) else "")
            + (f" fill({fill})" if fill else "")
            + self.maybe(0.25, f" ORDER BY time {self.one('DESC', 'DESC', 'ASC')}")
            + self.maybe(0.25, f" LIMIT {self.one('1', '4')}{self.maybe(0.4, ' OFFSET 2')}")
            + self.maybe(0.1, f" SLIMIT 2{self.maybe(0.5, ' SOFFSET 1')}")
            + self.maybe(0.25, f" tz('{self.one(*ZONES)}')")
        )

    def source(self) -> str:
        return self.one(*["soil"] * 5, "autogen.soil", "week.soil", "soil, air", "/^(soil|air)$/")

    def raw(self) -> str:
        columns = self.one(
            self.one("*", "*::field", "/^[nk]/", "time AS t, n", "plot", "absent", "n, n, *"),
            ", ".join(self.rng.sample([*FIELDS, "plot", "kind::tag", "absent"], 3)),
            self.columns(*NUMBERS),
            self.one("n % 3, wet % 2, n & 6, n | 1", "round(wet), floor(n), pow(n, 2), ceil(wet)"),
            self.columns(*(self.transformed(self.one(*NUMBERS)) for _ in range(2))),
        )
        return (
            f"SELECT {columns} FROM {self.source()}{self.where(False)}{self.ending([self.tags()])}"
        )

    def reduced(self) -> str:
        has_buckets = self.rng.random() < 0.65
        fill = self.one("", "", "null", "none", "0", "-2.5", "previous", "linear")
        ranked = f"{self.one('top', 'bottom')}({self.one(*NUMBERS)}"
        # InfluxDB counts no distinct values in a range that is open and ends before 1970.
        distinct = "count(distinct(n))" if self.start > 0 else "count(n)"
        columns, fill = self.rng.choice(
            [
                *[(self.columns(self.aggregate(), self.aggregate()), fill)] * 4,
                (self.one("mean(*)", "max(/^[wn]$/) AS m", "count(*)", distinct), fill),
                (self.one("stddev(wet)", "stddev(n), mean(absent)"), self.one("", "none", "0")),
                (f"{self.one('first', 'last')}({self.one('ok', 'note', '*')})", "previous"),
                (f"{self.selector(self.one(*NUMBERS))}, {self.one('plot', 'note, n', '*')}", ""),
                (f"distinct({self.one('n', 'note', 'ok')})", ""),
                (ranked + self.one(", 3)", ", 2), plot"), ""),
                (f'top("deep x", {self.one("plot", "plot, kind")}, 2)', ""),
            ]
        )
        if has_buckets and self.rng.random() < 0.3:
            columns = self.columns(self.transformed(self.aggregate()), self.aggregate())
        source = self.source()
        if self.rng.random() < 0.1:
            source, columns = "grid", self.columns(self.aggregate(), self.aggregate())
        groups = [self.interval() if has_buckets else "", self.tags()]
        return f"SELECT {columns} FROM {source}{self.where(has_buckets)}{self.ending(groups, fill)}"

    def nested(self) -> str:
        interval = self.one("time(1h)", "time(2h)")
        tags = self.one("", ", plot", ", *")
        fill = self.one("", "", " fill(0)", " fill(previous)")
        inner = self.one(
            f"SELECT {self.one(*NUMBERS)} AS v, plot FROM soil{self.where(False)}",
            f"SELECT wet * 2 AS v FROM soil GROUP BY plot{self.maybe(0.3, ' LIMIT 3')}",
            f"SELECT {self.aggregate()} AS v FROM soil GROUP BY plot",
            f"SELECT {self.aggregate()} AS v FROM soil GROUP BY {interval}{tags}{fill}",
            f"SELECT {self.transformed('max(n)')} AS v FROM soil GROUP BY {interval}{tags}{fill}",
            f"SELECT {self.transformed('wet')} AS v FROM soil GROUP BY plot",
            f"SELECT {self.aggregate()} / {self.aggregate()} AS v FROM soil GROUP BY {interval}{tags}",
            "SELECT max(v) AS v FROM (SELECT n AS v FROM soil) GROUP BY time(2h), plot",
        )
        test = self.one("", "", "v > 3 AND ", "plot = 'north' AND ", "plot !~ /^n/ AND ")
        where = f" WHERE {test}time >= {self.time(6, 20)} AND time < {self.time(22, 40)}"
        if (
            not test
            and "WHERE" not in inner
            and inner.count("SELECT") == 1
            and self.maybe(0.4, "move")
        ):
            inner, where = inner.replace(" GROUP BY", f"{where} GROUP BY"), self.one("", where)
        groups = self.one("", "plot")
        function = self.one("sum", "mean", "count", "max")
        columns, interval = self.rng.choice(
            [
                (self.one("*", "v", "v + 1, plot"), ""),
                (self.one("sum(v)", "mean(v), max(v)", "count(v)", "count(distinct(plot))"), ""),
                (f"{function}(v)", self.one("time(1h)", "time(2h)", "time(6h)")),
                (self.transformed(f"{function}(v)"), "time(2h)"),
            ]
        )
        if interval and not where:
            where = f" WHERE time >= {self.start} AND time < {self.start + SPAN}"
        groups = ", ".join(filter(None, [interval, groups]))
        ending = (groups and f" GROUP BY {groups}") + self.maybe(0.15, " ORDER BY time DESC")
        return f"SELECT {columns} FROM ({inner}){where}{ending}"

    def listing(self) -> str:
        source = self.one("", " FROM soil", " FROM /^[as]/", " FROM autogen.air", " FROM absent")
        test = self.one(self.tag_test(), self.pattern_test())
        test = self.one(test, f"{test} {self.one('AND', 'OR')} {self.tag_test()}")
        where = self.maybe(0.5, f" WHERE {test}")
        page = self.maybe(0.3, f" LIMIT 2{self.maybe(0.5, ' OFFSET 1')}")
        key = self.one("= plot", '= "kind"', "!= plot", "=~ /./", "!~ /^k/", "IN (plot, kind)")
        names = self.one("", " WITH MEASUREMENT =~ /i/", " WITH MEASUREMENT = soil")
        return self.one(
            f"SHOW MEASUREMENTS{names}{where}{page}",
            f"SHOW SERIES{source}{where}{page}",
            f"SHOW FIELD KEYS{source}{page}",
            f"SHOW TAG KEYS{source}{where}{page}",
            f"SHOW TAG VALUES{source} WITH KEY {key}{where}{page}",
        )

    def mistake(self) -> str:
        return self.one(
            "SELECT mean(wet), n FROM soil",
            "SELECT n FROM soil GROUP BY time(1h)",
            "SELECT derivative(mean(n)) FROM soil",
            "SELECT derivative(n) FROM soil GROUP BY time(1h)",
            "SELECT mean(note) FROM soil",
            "SELECT top(n, 2), max(n) FROM soil",
            "SELECT time FROM soil",
            "SELECT 1 FROM soil",
            "SELECT n FROM missing.soil",
            "SELECT n FROM soil WHERE time != 5",
            "SELECT n FROM soil WHERE time > 'noon'",
            "SELECT n FROM soil WHERE plot =~ /(/",
            "SELECT n FROM soil ORDER BY n",
            "SELECT n FROM soil tz('Mars/Olympus')",
            "SELECT avg(n) FROM soil",
            "SELECT n FROM soil; SELEC",
        )

    def query(self) -> str:
        forms = [self.raw, self.reduced, self.nested, self.listing, self.mistake]
        form = self.rng.choices(forms, [25, 45, 15, 12, 3])[0]
        return form() + self.maybe(0.05, "; " + self.listing())

    def deletion(self, is_sql: bool, depth: int = 2) -> str:
        """A condition on tags that both a SELECT and a DELETE take."""
        if depth and self.rng.random() < 0.6:
            left, right = (self.deletion(is_sql, depth - 1) for _ in range(2))
            negation = self.maybe(0.4 * is_sql, "NOT ")
            return f"{negation}({left} {self.one('AND', 'OR')} {right})"
        if not is_sql:
            return self.tag_test()
        tag, values = self.rng.choice([("plot", [*PLOTS, "north "]), ("kind", KINDS)])
        first, second = (quoted(self.one(*values)) for _ in range(2))
        return f"{tag} " + self.one(
            f"= {first}",
            f"!= {first}",
            f"{self.one('IN', 'NOT IN')} ({first}, {second})",
            self.one("IS NULL", "IS NOT NULL"),
        )
