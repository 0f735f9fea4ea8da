//! `traverse` and `paths`.

use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use dbgraph::{Algebra, OnCycle};

use crate::console::Console;
use crate::edges::{EdgeArgs, GraphArgs};
use crate::failure::{Failure, Result};
use crate::output::Style;
use crate::picture::Picture;
use crate::reading::with;

fn algebras() -> impl TypedValueParser<Value = Algebra> {
    PossibleValuesParser::new(["shortest", "longest", "widest", "rollup"]).try_map(|name| name.parse::<Algebra>())
}

/// Checks a number and keeps its text, which the engine reads exactly.
fn number(text: &str) -> Result<String, &'static str> {
    text.parse::<f64>()
        .ok()
        .filter(|number| number.is_finite())
        .map(|_| text.to_owned())
        .ok_or("write a number, such as 10 or 2.5")
}

#[derive(Args)]
pub struct Traverse {
    #[command(flatten)]
    edges: EdgeArgs,

    /// A node to start from; may be repeated
    #[arg(long = "start", value_name = "VALUE", required = true, allow_negative_numbers = true)]
    starts: Vec<String>,

    /// shortest and longest add weights along a path, widest takes their least; rollup multiplies, and sums all paths
    #[arg(long, value_name = "NAME", value_parser = algebras())]
    algebra: Algebra,

    /// The column of the edges' weights [default: each weighs 1]
    #[arg(long, value_name = "COL")]
    weight: Option<String>,

    /// A start's own value; once for each --start, in order, or not at all
    #[arg(long = "initial", value_name = "N", value_parser = number, allow_negative_numbers = true)]
    initials: Vec<String>,

    /// Aggregate from each start apart, and add the column `start`
    #[arg(long)]
    each: bool,

    /// Add the column `path`: one best path
    #[arg(long)]
    path: bool,

    /// Return only this node's row
    #[arg(long, value_name = "VALUE", allow_negative_numbers = true)]
    until: Option<String>,

    /// Return only the rows whose final value is at most this
    #[arg(long, value_name = "N", value_parser = number, allow_negative_numbers = true)]
    max_value: Option<String>,

    #[command(flatten)]
    common: GraphArgs,
}

impl Traverse {
    fn check(&self) -> Result<()> {
        let (starts, initials) = (self.starts.len(), self.initials.len());
        Err(Failure::Usage(if initials > 0 && initials != starts {
            format!("--initial comes once for each --start or not at all, but there are {initials} for {starts}")
        } else if self.path && !self.has_best_path() {
            "--path doesn't go with --algebra rollup, which sums all paths; `dbgraph paths` lists them".to_owned()
        } else if self.each && starts > 1 && self.common.output.picture().is_some() {
            "a picture shows one value for each node, so --each needs a single --start there".to_owned()
        } else {
            return Ok(());
        }))
    }

    fn has_best_path(&self) -> bool {
        !matches!(self.algebra, Algebra::Rollup)
    }

    pub fn run(self, console: &Console) -> Result<()> {
        use dbgraph::Traverse as Options;
        self.check()?;
        let (session, edges) = self.edges.open(self.weight.as_deref(), &self.common, console)?;
        let ends = &self.edges.ends;
        let mut all = Options::new(&ends.from, &ends.to, self.algebra.clone());
        for (position, start) in self.starts.iter().enumerate() {
            all = match self.initials.get(position) {
                Some(initial) => all.start_with(start.as_str(), initial.as_str()),
                None => all.start(start.as_str()),
            };
        }
        all = with(with(all, self.weight.as_ref(), Options::weight), self.max_value.as_deref(), Options::max_value);
        let asked = with(all.clone(), self.until.as_deref(), Options::until);
        let query = session.querying(|| edges.traverse(asked.clone().each(self.each).path(self.path)))?;

        self.common.show(&session, &query, |style| {
            let mut picture = Picture::reached(&edges, ends, &self.starts, None, self.weight.as_deref())?;
            picture.show_values(&edges.traverse(all)?, "value")?;
            picture.keep_valued();
            if self.has_best_path() && (self.path || self.until.is_some()) {
                picture.highlight_paths(&edges.traverse(asked.path(true))?, &self.algebra)?;
                if style == Style::Tree {
                    picture.keep_highlighted();
                }
            } else if style == Style::Dot {
                picture.highlight_cycles()?;
            }
            Ok(picture)
        })
    }
}

#[derive(Args)]
pub struct Paths {
    #[command(flatten)]
    edges: EdgeArgs,

    /// A node to start from; may be repeated
    #[arg(long = "start", value_name = "VALUE", required = true, allow_negative_numbers = true)]
    starts: Vec<String>,

    /// Return only the paths of at most this many edges
    #[arg(long, value_name = "N")]
    max_depth: Option<usize>,

    /// What to do about a path that repeats a node
    #[arg(long, value_name = "ACTION", default_value = "error",
          value_parser = PossibleValuesParser::new(["error", "skip", "follow"]).try_map(|name| name.parse::<OnCycle>()))]
    on_cycle: OnCycle,

    /// Add the column `value`: each path's own value in this algebra
    #[arg(long, value_name = "NAME", value_parser = algebras())]
    algebra: Option<Algebra>,

    /// The column of the edges' weights [default: each weighs 1]
    #[arg(long, value_name = "COL", requires = "algebra")]
    weight: Option<String>,

    #[command(flatten)]
    common: GraphArgs,
}

impl Paths {
    pub fn run(self, console: &Console) -> Result<()> {
        use dbgraph::Paths as Options;
        let (session, edges) = self.edges.open(self.weight.as_deref(), &self.common, console)?;
        let ends = &self.edges.ends;
        let mut options =
            Options::new(&ends.from, &ends.to).starts(self.starts.iter().map(String::as_str)).on_cycle(self.on_cycle);
        options = with(options, self.max_depth, Options::max_depth);
        options = with(with(options, self.algebra, Options::algebra), self.weight.as_ref(), Options::weight);
        let mut query = session.querying(|| edges.paths(options))?;
        let output = &self.common.output;
        if output.count && output.output.is_none() && !output.explain {
            // The paths themselves needn't be built to be counted.
            query = query
                .project(query.schema().fields().iter().map(|field| field.name()).filter(|name| *name != "path"))?;
        }
        self.common.show(&session, &query, |style| {
            let mut picture = Picture::reached(&edges, ends, &self.starts, self.max_depth, self.weight.as_deref())?;
            if style == Style::Dot {
                picture.highlight_cycles()?;
            }
            Ok(picture)
        })
    }
}
