//! Seeded small tables and recursive queries, in the SQL that DBGraph and SQLite share.
//!
//! | Table | Rows |
//! | --- | --- |
//! | `web(a, b, w, k)` | Edges with cycles, loops, duplicates and NULLs |
//! | `dag(a, b, w, k)` | The same without cycles |
//! | `nodes(id, label, size)` | Some nodes, a few twice |
//! | `seeds(id)` | Starts, perhaps repeated, NULL or in no edge |

use rand::prelude::*;

const NODES: u32 = 7;

pub struct Generator {
    rng: StdRng,
    /// Whether nodes are text rather than integers.
    text_keys: bool,
    /// The share of values that are NULL.
    nulls: f64,
}

/// A column that a recursion carries beside its node.
struct Carried {
    name: &'static str,
    anchor: String,
    /// `{to}` stands for the edge's far end.
    step: String,
    /// Whether it takes finitely many values on a cycle.
    is_finite: bool,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        Self { text_keys: rng.random_bool(0.3), nulls: if seed.is_multiple_of(3) { 0.0 } else { 0.1 }, rng }
    }

    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices.choose(&mut self.rng).unwrap()
    }

    fn chance(&mut self, probability: f64) -> bool {
        self.rng.random_bool(probability)
    }

    fn spell(&self, node: u32) -> String {
        if self.text_keys { format!("'n{node}'") } else { node.to_string() }
    }

    fn node(&mut self) -> String {
        let node = self.rng.random_range(0..=NODES);
        self.spell(node)
    }

    fn or_null(&mut self, value: String) -> String {
        if self.chance(self.nulls) { "NULL".to_owned() } else { value }
    }

    /// Statements that create and fill the tables.
    pub fn tables(&mut self) -> String {
        let mut script = String::new();
        for table in ["web", "dag", "nodes", "seeds"] {
            let key = if self.text_keys { "TEXT" } else { self.pick(&["INT", "BIGINT"]) };
            let (columns, most) = match table {
                "nodes" => (format!("id {key}, label TEXT, size INT"), 9),
                "seeds" => (format!("id {key}"), 4),
                _ => (format!("a {key}, b {key}, w INT, k TEXT"), 16),
            };
            script += &format!("CREATE TABLE {table} ({columns});\n");
            let rows: Vec<String> = (0..self.rng.random_range(most / 4..=most)).map(|_| self.row(table)).collect();
            script += &format!("INSERT INTO {table} VALUES {};\n", rows.join(", "));
        }
        script
    }

    fn row(&mut self, table: &str) -> String {
        let from = self.rng.random_range(0..NODES - 1);
        let to = self.rng.random_range(if table == "dag" { from + 1 } else { 0 }..NODES);
        let (number, kind) = (self.rng.random_range(0..4).to_string(), self.pick(&["'x'", "'x'", "'y'"]).to_owned());
        let values = match table {
            "nodes" => vec![self.node(), kind, number],
            "seeds" => vec![self.node()],
            _ => vec![self.spell(from), self.spell(to), number, kind],
        };
        format!("({})", values.into_iter().map(|value| self.or_null(value)).collect::<Vec<_>>().join(", "))
    }

    /// A query that ends. Half are of a shape that some rewrite is after, or just miss it.
    pub fn query(&mut self) -> String {
        match self.rng.random_range(0..10) {
            0..2 => self.pairs(),
            2 => self.reach(),
            3 => self.totals(),
            4 => self.joins(),
            _ => self.any_recursion(),
        }
    }

    /// A condition on the edge `e`.
    fn edge_condition(&mut self) -> String {
        let node = self.node();
        let conditions =
            ["1 = 1", "1 = 1", "e.k = 'x'", "e.k IN ('y', 'x')", "e.w % 2 = 1", "e.k LIKE 'x%' OR e.w > 2"];
        if self.chance(0.15) { format!("e.a <> {node}") } else { format!("({})", self.pick(&conditions)) }
    }

    fn pairs(&mut self) -> String {
        let (edges, condition, node) = (self.pick(&["web", "dag"]), self.edge_condition(), self.node());
        let first = if self.chance(0.85) { condition.clone() } else { self.edge_condition() };
        let starts = [String::new(), String::new(), format!(" AND e.a = {node}"), " AND e.a IS NULL".to_owned()];
        let anchor = format!("SELECT a, b FROM {edges} e WHERE {first}{}", starts.choose(&mut self.rng).unwrap());
        let step = match self.chance(0.5) {
            true => format!("SELECT r.root, e.b FROM r JOIN {edges} e ON e.a = r.node WHERE {condition}"),
            false => format!("SELECT e.a, r.node FROM {edges} e, r WHERE r.root = e.b AND {condition}"),
        };
        format!("WITH RECURSIVE r(root, node) AS ({anchor} UNION {step}) {}", self.outer(&["root", "node"]))
    }

    fn reach(&mut self) -> String {
        let (edges, condition) = (self.pick(&["web", "dag"]), self.edge_condition());
        let anchor = self.pick(&["id, id FROM seeds", "id, id FROM nodes", "NULL, id FROM seeds", "a, a FROM dag"]);
        let step = format!("SELECT r.root, e.b FROM r JOIN {edges} e ON e.a = r.node AND {condition}");
        format!("WITH RECURSIVE r(root, node) AS (SELECT {anchor} UNION {step}) {}", self.outer(&["root", "node"]))
    }

    fn totals(&mut self) -> String {
        let (condition, node) = (self.edge_condition(), self.node());
        let anchor = self.pick(&["id, 1 FROM seeds", "id, size FROM nodes", "a, w - 1 FROM web"]);
        let fitting = [("r.v * e.w", "sum(v)"), ("r.v", "sum(v)"), ("e.w + r.v", "min(v)"), ("r.v + 1", "max(v)")];
        let (amount, mut total) = *fitting.choose(&mut self.rng).unwrap();
        if self.chance(0.3) {
            total = self.pick(&["sum(v)", "min(v)", "count(*)", "count(*)", "count(v)"]);
        }
        let outer = match self.rng.random_range(0..6) {
            0 => format!("SELECT {total} FROM r"),
            1 => format!("SELECT n.label, {total} FROM r JOIN nodes n ON n.id = r.node GROUP BY n.label"),
            2 => format!("SELECT node, {total} FROM r WHERE node <> {node} GROUP BY node"),
            _ => format!("SELECT node, {total} FROM r GROUP BY node"),
        };
        let step = format!("SELECT e.b, {amount} FROM r JOIN dag e ON e.a = r.node WHERE {condition}");
        format!("WITH RECURSIVE r(node, v) AS (SELECT {anchor} UNION ALL {step}) {outer}")
    }

    fn joins(&mut self) -> String {
        let (condition, node) = (self.edge_condition(), self.node());
        let tables = self.pick(&[
            "web e JOIN dag d ON d.a = e.b JOIN nodes n ON n.id = d.b",
            "nodes n, web e, dag d WHERE e.a = n.id AND d.a = n.id AND d.k = e.k",
            "seeds s JOIN web e ON e.a = s.id JOIN dag d ON d.a = e.b AND d.w < e.w JOIN nodes n ON n.id = e.a",
        ]);
        let start = if self.chance(0.5) { format!("n.id = {node}") } else { "NOT n.size > 2".to_owned() };
        let filter = format!("{} {condition} AND {start}", if tables.contains("WHERE") { "AND" } else { "WHERE" });
        match self.rng.random_range(0..3) {
            0 => {
                format!("SELECT n.label, sum(e.w * d.w), min(d.w), count(d.b) FROM {tables} {filter} GROUP BY n.label")
            }
            1 => format!("SELECT count(*), max(e.w) FROM {tables} {filter}"),
            _ => format!("SELECT e.a, d.b, n.size + 1 FROM {tables} {filter}"),
        }
    }

    fn any_recursion(&mut self) -> String {
        let edges = self.pick(&["web", "dag"]);
        let union = self.pick(&["UNION", "UNION ALL"]);
        let ends = if self.chance(0.75) { ["a", "b"] } else { ["b", "a"] };
        let both_ways = self.chance(0.15);
        let mut carried = self.carried();
        let may_cycle = edges == "web" || both_ways;
        let is_bounded =
            (may_cycle && (union == "UNION ALL" || carried.iter().any(|column| !column.is_finite))) || self.chance(0.1);
        if is_bounded && carried.iter().all(|column| column.name != "depth") {
            carried.push(self.depth());
        }

        let mut terms = vec![self.anchor(edges, ends, &carried)];
        if self.chance(0.1) {
            terms.push(self.anchor(edges, ends, &carried));
        }
        terms.push(self.step(edges, ends, &carried, is_bounded));
        if both_ways {
            terms.push(self.step(edges, [ends[1], ends[0]], &carried, is_bounded));
        }
        let names: Vec<&str> = ["node"].into_iter().chain(carried.iter().map(|column| column.name)).collect();
        format!(
            "WITH RECURSIVE r({}) AS ({}) {}",
            names.join(", "),
            terms.join(&format!(" {union} ")),
            self.outer(&names)
        )
    }

    fn depth(&mut self) -> Carried {
        let (anchor, step) = (self.pick(&["0", "1"]), self.pick(&["r.depth + 1", "1 + r.depth"]));
        Carried { name: "depth", anchor: anchor.to_owned(), step: step.to_owned(), is_finite: false }
    }

    /// In anchors, `{start}` and `{node}` stand for where the first edge begins and ends.
    fn carried(&mut self) -> Vec<Carried> {
        let column = |name, anchor: &str, step: &str, is_finite| Carried {
            name,
            anchor: anchor.to_owned(),
            step: step.to_owned(),
            is_finite,
        };
        let amount = self.pick(&["r.amount * e.w", "r.amount + e.w", "e.w + r.amount", "r.amount * 0.5"]);
        let candidates = [
            (0.4, column("root", "{start}", "r.root", true)),
            (0.3, self.depth()),
            (0.15, column("path", "'' || {node}", "r.path || '/' || {to}", false)),
            (0.25, column("amount", "1", amount, false)),
            (0.1, column("parent", "NULL", "r.node", true)),
            (0.1, column("kind", "'x'", "e.k", true)),
        ];
        candidates.into_iter().filter(|(probability, _)| self.chance(*probability)).map(|(_, column)| column).collect()
    }

    fn anchor(&mut self, edges: &str, [from, to]: [&str; 2], carried: &[Carried]) -> String {
        let (node, other) = (self.node(), self.node());
        let (start, end, rest) = match self.rng.random_range(0..7) {
            0 => (node.as_str(), node.as_str(), String::new()),
            1 => ("id", "id", " FROM seeds".to_owned()),
            2 => ("id", "id", " FROM nodes WHERE size > 0".to_owned()),
            3 => (from, to, format!(" FROM {edges}")),
            4 => (from, to, format!(" FROM {edges} WHERE k = 'x'")),
            5 => (from, to, format!(" FROM {edges} WHERE {from} = {node}")),
            _ => (from, to, format!(" FROM {edges} WHERE {from} IN ({node}, {other})")),
        };
        let items = carried.iter().map(|column| column.anchor.replace("{start}", start).replace("{node}", end));
        format!("SELECT {}{rest}", [end.to_owned()].into_iter().chain(items).collect::<Vec<_>>().join(", "))
    }

    fn step(&mut self, edges: &str, [from, to]: [&str; 2], carried: &[Carried], is_bounded: bool) -> String {
        let carries = |name| carried.iter().any(|column| column.name == name);
        let (near, far) = (format!("e.{from}"), format!("e.{to}"));
        let mut on = match self.rng.random_range(0..12) {
            0 if self.text_keys => format!("upper({near}) = upper(r.node)"),
            0 => format!("{near} + 1 = r.node + 1"),
            1 => format!("{near} <= r.node AND {near} >= r.node"),
            2..6 => format!("r.node = {near}"),
            _ => format!("{near} = r.node"),
        };
        if carries("kind") && self.chance(0.6) {
            on += " AND e.k = r.kind";
        }

        let mut conditions = Vec::new();
        let mut tables = match self.rng.random_range(0..8) {
            0 => {
                conditions.push(on);
                format!("{edges} e, r")
            }
            1 => format!("{edges} AS e INNER JOIN r ON {on}"),
            2 => format!("r JOIN (SELECT * FROM {edges} WHERE w < 3) e ON {on}"),
            3 if is_bounded => {
                format!("r LEFT JOIN {edges} e ON {on}{}", self.pick(&["", " AND e.w > 0", " AND e.w > r.depth"]))
            }
            _ => format!("r JOIN {edges} e ON {on}"),
        };
        if !tables.contains(", r") {
            match self.rng.random_range(0..10) {
                0 => tables += &format!(" JOIN nodes n ON n.id = {far}"),
                1 => {
                    tables += &format!(" LEFT JOIN nodes n ON n.id = {far} AND n.label = 'x'");
                    conditions.push("coalesce(n.size, 1) > 0".to_owned());
                }
                _ => {}
            }
        }
        let node = self.node();
        match self.rng.random_range(0..20) {
            0..3 => conditions.push("e.k = 'x'".to_owned()),
            3 => conditions.push(format!("{far} IS NOT NULL")),
            4 => conditions.push(format!("r.node <> {node}")),
            5 => conditions.push(format!("{far} <> r.node")),
            6 => conditions.push(format!("{far} {} (SELECT id FROM seeds)", self.pick(&["IN", "NOT IN"]))),
            7 => conditions
                .push(format!("{} (SELECT 1 FROM nodes m WHERE m.id = r.node)", self.pick(&["EXISTS", "NOT EXISTS"]))),
            8 => conditions
                .push("(e.w > 1 OR EXISTS (SELECT 1 FROM nodes m WHERE m.id = r.node AND m.size > e.w))".to_owned()),
            9 => conditions.push("e.w < (SELECT max(size) FROM nodes)".to_owned()),
            _ => {}
        }
        if is_bounded {
            conditions.push(self.pick(&["r.depth < 3", "r.depth <= 2", "4 > r.depth + 1"]).to_owned());
        }

        let items = carried.iter().map(|column| column.step.replace("{to}", &far));
        let items = [far.clone()].into_iter().chain(items).collect::<Vec<_>>().join(", ");
        let filter = if conditions.is_empty() { String::new() } else { format!(" WHERE {}", conditions.join(" AND ")) };
        format!("SELECT {items} FROM {tables}{filter}")
    }

    /// The query that reads the recursion, whose columns are `names`.
    fn outer(&mut self, names: &[&str]) -> String {
        let (node, last) = (self.node(), names[names.len() - 1]);
        let number = names.iter().rfind(|name| ["amount", "depth"].contains(name));
        match (self.rng.random_range(0..12), number) {
            (0 | 1, _) if names.contains(&"root") => format!("SELECT * FROM r WHERE root = {node}"),
            (10, _) if names.contains(&"root") => {
                let starts = ["WHERE root IN (SELECT id FROM seeds)", "JOIN nodes n ON n.id = root AND n.size > 0"];
                format!("SELECT r.* FROM r {}", self.pick(&starts))
            }
            (11, _) if names.contains(&"root") => "SELECT * FROM r WHERE root = (SELECT min(id) FROM seeds)".to_owned(),
            (2, _) => format!("SELECT * FROM r WHERE node = {node}"),
            (3, _) => "SELECT count(*) FROM r".to_owned(),
            (4, _) => "SELECT DISTINCT node FROM r".to_owned(),
            (5, _) => {
                format!("SELECT r.{last}, sum(n.size), count(*) FROM r JOIN nodes n ON n.id = r.node GROUP BY r.{last}")
            }
            (6, _) => "SELECT node, count(*) FROM r GROUP BY node".to_owned(),
            (7..10, Some(number)) => {
                format!("SELECT node, {}({number}) FROM r GROUP BY node", self.pick(&["sum", "min", "max"]))
            }
            _ => "SELECT * FROM r".to_owned(),
        }
    }
}
