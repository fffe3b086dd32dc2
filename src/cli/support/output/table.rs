//! Aligned columns of text.

use std::fmt;

use unicode_width::UnicodeWidthStr;

/// Cells are shown as given: pass users' text through [`super::escape::terminal`].
pub struct Table {
    right_aligned: Vec<bool>,
    rows: Vec<Vec<String>>,
}

impl Table {
    /// A heading that starts with `>` aligns its column to the right.
    pub fn new(headings: &[&str]) -> Table {
        Table {
            right_aligned: headings
                .iter()
                .map(|heading| heading.starts_with('>'))
                .collect(),
            rows: vec![
                headings
                    .iter()
                    .map(|heading| heading.trim_start_matches('>').into())
                    .collect(),
            ],
        }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().collect());
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let widest = |column: usize| {
            self.rows
                .iter()
                .filter_map(|row| row.get(column))
                .map(|cell| cell.width())
                .max()
        };
        let widths: Vec<_> = (0..self.right_aligned.len()).filter_map(widest).collect();
        for row in &self.rows {
            let mut line = String::new();
            for ((cell, width), &right_aligned) in row.iter().zip(&widths).zip(&self.right_aligned)
            {
                let padding = " ".repeat(width - cell.width());
                line.extend(if right_aligned {
                    [&padding, cell, "  "]
                } else {
                    [cell, &padding, "  "]
                });
            }
            writeln!(f, "{}", line.trim_end())?;
        }
        Ok(())
    }
}
