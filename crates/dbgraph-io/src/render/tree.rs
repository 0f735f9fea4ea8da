//! A graph as an indented bill of materials.

use std::collections::VecDeque;
use std::io::{self, Write};

use unicode_width::UnicodeWidthStr;

use super::text::{Style, pad};
use super::{Drawing, printable};

/// Deeper lines are indented no further, and show their level instead. A long chain would otherwise fill the square
/// of its length.
const MOST_INDENTED: usize = 32;

/// Values are aligned after names up to this wide.
const MOST_ALIGNED: usize = 72;

#[derive(Clone, Copy, PartialEq)]
enum State {
    Unseen,
    OnPath,
    Done,
}

struct Line<'a> {
    branches: &'a str,
    node: usize,
    edge: Option<usize>,
    mark: Option<(&'static str, Style)>,
}

impl Drawing {
    /// Writes one line for each root and each edge. A node's subtree is drawn once: elsewhere the node is marked
    /// `(repeated)`, or `(cycle)` if it is its own ancestor there.
    ///
    /// A subtree is drawn where its node first appears, or with `shallowest` where the node is nearest to a root.
    /// That keeps a graph that was cut at some depth within that depth.
    pub fn write_tree(&self, mut out: impl Write, shallowest: bool, color: bool) -> io::Result<()> {
        let levels = shallowest.then(|| self.levels());
        let name = |line: &Line| printable(self.nodes[line.node].shown());
        let extent =
            |line: &Line| line.branches.width() + name(line).width() + line.mark.map_or(0, |(mark, _)| mark.len());
        let widest = |texts: &mut dyn Iterator<Item = &Option<String>>, title: &str| {
            texts.flatten().map(|text| printable(text).width()).max().map(|width| width.max(printable(title).width()))
        };
        let widths = [
            widest(&mut self.edges.iter().map(|edge| &edge.label), &self.titles[0]),
            widest(&mut self.nodes.iter().map(|node| &node.value), &self.titles[1]),
        ];
        let mut tree_width = 0;
        self.walk(levels.as_deref(), |line| {
            tree_width = tree_width.max(extent(&line).min(MOST_ALIGNED));
            Ok(())
        })?;
        let columns = |used: usize, texts: [Option<&String>; 2]| {
            let cell = |(text, width): (Option<&String>, Option<usize>)| {
                Some(pad(&printable(text.map_or("", |text| text)), width? + 2, true))
            };
            let cells: String = texts.into_iter().zip(widths).filter_map(cell).collect();
            (" ".repeat(tree_width.saturating_sub(used)) + &cells).trim_end().to_owned()
        };

        if widths != [None, None] {
            writeln!(out, "{}", Style::Bold.paint(&columns(0, self.titles.each_ref().map(Some)), color))?;
        }
        self.walk(levels.as_deref(), |line| {
            let edge = line.edge.map(|edge| &self.edges[edge]);
            let highlighted = edge.is_some_and(|edge| edge.highlighted);
            writeln!(
                out,
                "{}{}{}{}",
                Style::Faint.paint(line.branches, color),
                Style::Bold.paint(&name(&line), color && highlighted),
                line.mark.map(|(mark, style)| style.paint(mark, color)).unwrap_or_default(),
                columns(
                    extent(&line),
                    [edge.and_then(|edge| edge.label.as_ref()), self.nodes[line.node].value.as_ref()]
                ),
            )
        })?;
        out.flush()
    }

    /// The fewest edges from a root to each node.
    fn levels(&self) -> Vec<usize> {
        let mut levels = vec![usize::MAX; self.nodes.len()];
        self.roots.iter().for_each(|&root| levels[root] = 0);
        let mut queue: VecDeque<_> = self.roots.iter().copied().collect();
        while let Some(node) = queue.pop_front() {
            for target in self.nodes[node].edges.iter().map(|&edge| self.edges[edge].to) {
                if levels[target] == usize::MAX {
                    levels[target] = levels[node] + 1;
                    queue.push_back(target);
                }
            }
        }
        levels
    }

    /// Visits the lines in order, depth first.
    fn walk(&self, levels: Option<&[usize]>, mut visit: impl FnMut(Line) -> io::Result<()>) -> io::Result<()> {
        let mut has_parent = vec![false; self.nodes.len()];
        self.edges.iter().for_each(|edge| has_parent[edge.to] = true);
        let sources = (0..self.nodes.len()).filter(|&node| !has_parent[node]);
        // What no root or source leads to hangs from a cycle.
        let starts = self.roots.iter().copied().chain(sources).chain(0..self.nodes.len());

        let mut states = vec![State::Unseen; self.nodes.len()];
        let mut branches = String::new();
        // The path from the start, each node with the number of its edges that have been followed.
        let mut path: Vec<(usize, usize)> = Vec::new();
        for (position, start) in starts.enumerate() {
            if states[start] != State::Unseen && position >= self.roots.len() {
                continue;
            }
            let mut next = Some((start, None));
            while let Some((node, edge)) = next {
                let due = levels.is_none_or(|levels| path.len() <= levels[node]);
                let mark = match states[node] {
                    State::OnPath => Some((" (cycle)", Style::Red)),
                    State::Unseen if due => None,
                    _ => (!self.nodes[node].edges.is_empty()).then_some((" (repeated)", Style::Faint)),
                };
                self.indent(&path, &mut branches);
                visit(Line { branches: &branches, node, edge, mark })?;
                if states[node] == State::Unseen && due {
                    states[node] = State::OnPath;
                    path.push((node, 0));
                }
                next = None;
                while let (None, Some((parent, followed))) = (next, path.last_mut()) {
                    next = self.nodes[*parent].edges.get(*followed).map(|&edge| (self.edges[edge].to, Some(edge)));
                    *followed += 1;
                    if next.is_none() {
                        states[*parent] = State::Done;
                        path.pop();
                    }
                }
            }
        }
        Ok(())
    }

    fn indent(&self, path: &[(usize, usize)], branches: &mut String) {
        branches.clear();
        for (level, &(node, followed)) in path.iter().enumerate().take(MOST_INDENTED) {
            branches.push_str(match (level + 1 == path.len(), followed == self.nodes[node].edges.len()) {
                (true, true) => "└── ",
                (true, false) => "├── ",
                (false, true) => "    ",
                (false, false) => "│   ",
            });
        }
        if path.len() > MOST_INDENTED {
            branches.push_str(&format!("[level {}] ", path.len()));
        }
    }
}
