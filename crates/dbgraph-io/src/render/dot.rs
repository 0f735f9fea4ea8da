//! The DOT language of Graphviz.

use std::io::{self, Write};

use super::{Drawing, printable};

const HIGHLIGHT: &str = r##"color="#d1242f", penwidth=2"##;

impl Drawing {
    /// Writes the graph for Graphviz. Roots are shaded, and highlighted edges and their ends are red.
    pub fn write_dot(&self, mut out: impl Write) -> io::Result<()> {
        writeln!(out, "digraph {{")?;
        writeln!(out, "  rankdir=LR;")?;
        writeln!(out, r##"  node [shape=box, style="rounded,filled", fillcolor=white, fontname=Helvetica];"##)?;
        writeln!(out, r##"  edge [color="#6e7781", fontname=Helvetica, fontsize=11];"##)?;
        let mut styles = vec![(false, false); self.nodes.len()];
        self.roots.iter().for_each(|&root| styles[root].0 = true);
        for edge in self.edges.iter().filter(|edge| edge.highlighted) {
            (styles[edge.from].1, styles[edge.to].1) = (true, true);
        }
        for (node, (is_root, highlighted)) in self.nodes.iter().zip(styles) {
            let value = node.value.as_ref().map(|value| format!("\\n{}", escape(value))).unwrap_or_default();
            let label = format!("label=\"{}{value}\"", escape(node.shown()));
            let shade = is_root.then_some(r##"fillcolor="#ddf4ff""##);
            let attributes: Vec<_> =
                [Some(&*label), shade, highlighted.then_some(HIGHLIGHT)].into_iter().flatten().collect();
            writeln!(out, "  \"{}\" [{}];", identifier(&node.key), attributes.join(", "))?;
        }
        for edge in &self.edges {
            let label = edge.label.as_ref().map(|label| format!("label=\"{}\"", escape(label)));
            let attributes: Vec<_> =
                [label.as_deref(), edge.highlighted.then_some(HIGHLIGHT)].into_iter().flatten().collect();
            let attributes =
                if attributes.is_empty() { String::new() } else { format!(" [{}]", attributes.join(", ")) };
            let [from, to] = [edge.from, edge.to].map(|end| identifier(&self.nodes[end].key));
            writeln!(out, "  \"{from}\" -> \"{to}\"{attributes};")?;
        }
        writeln!(out, "}}")?;
        out.flush()
    }
}

/// Text for a quoted label. Graphviz gives a meaning to backslashes and to HTML entities in it.
fn escape(text: &str) -> String {
    split_long(&printable(text), |c| match c {
        '\\' => Some("\\\\"),
        '"' => Some("\\\""),
        '&' => Some("&amp;"),
        _ => None,
    })
}

/// Text for a quoted identifier. Backslashes are doubled first, so that different keys stay different.
fn identifier(key: &str) -> String {
    split_long(&printable(&key.replace('\\', "\\\\")), |c| match c {
        '"' => Some("\\\""),
        // An SVG shows the identifier as a tooltip, and takes entities in it as they are.
        '&' => Some("&amp;"),
        _ => None,
    })
}

/// Replaces characters, and joins the text from several strings where it is too long for Graphviz's scanner.
fn split_long(text: &str, replace: impl Fn(char) -> Option<&'static str>) -> String {
    const MOST_BYTES: usize = 8000;
    let (mut out, mut piece_start) = (String::with_capacity(text.len()), 0);
    for c in text.chars() {
        if out.len() - piece_start > MOST_BYTES && !out.ends_with('\\') {
            out.push_str("\" + \"");
            piece_start = out.len();
        }
        match replace(c) {
            Some(replacement) => out.push_str(replacement),
            None => out.push(c),
        }
    }
    out
}
