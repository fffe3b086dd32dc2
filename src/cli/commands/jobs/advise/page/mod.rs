//! One self-contained HTML page. All text from the trace passes through `escape::html`.

mod plots;
mod portrait;

use std::cmp::Reverse;
use std::fmt::Write;

use anyhow::Result;
use pcc_policy::FileId;
use pcc_trace::Notes;
use pcc_trace::native::Frame;
use plotters::style::RGBColor;

use self::plots::Plot;
use self::portrait::{Portrait, Site};
use super::study::Study;
use super::verdict::Advice;
use crate::support::output::escape::html;
use crate::support::output::units::{bytes, count, percent};
use crate::support::replay::Source;
use crate::support::symbols::{Call, Symbolizer};

const MAX_ROWS: usize = 30;
/// How many calls a call site's heading names at least.
const OUTLINE_CALLS: usize = 3;

pub fn render(source: &Source, advice: &Advice, lines: &[String]) -> Result<String> {
    let (subject, style, verdict) = (
        html(&source.name),
        include_str!("style.css"),
        advice.verdict_here().name(),
    );
    let lines: String = lines
        .iter()
        .map(|line| format!("<p>{}</p>\n", html(line)))
        .collect();
    let mut page = format!(
        r#"<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>pcc advise: {subject}</title>
<style>
{style}</style>
<h1>Would pcc help {subject}?</h1>
<section id="advice" class="{verdict}">
{lines}</section>
"#
    );
    if let Some(point) = advice.point_to_show() {
        let (study, size) = (advice.study, bytes(point.size));
        let portrait = &Portrait::of(source, study, point.blocks)?;
        let mut section = |id: &str, title: &str, note: &str, body: String| {
            writeln!(
                page,
                "<section id=\"{id}\">\n<h2>{title}</h2>\n<p class=\"note\">{note}</p>\n{body}</section>"
            )
        };
        section(
            "miss-ratios",
            "Misses by cache size",
            &format!(
                "Lower is better. lru stands for the kernel; opt knows the future, and no cache can do better. The dashed line is at {size}."
            ),
            figure(plots::miss_ratios(study, point)?),
        )?;
        section(
            "blocks",
            "Block against time",
            "Files are laid end to end in the order of first use. A scan is one slope, a loop a row of slopes. Colours are the pcc policy's classes.",
            figure(plots::blocks_against_time(study, portrait)?),
        )?;
        section(
            "partitions",
            "Partition sizes",
            &format!("How the pcc policy divides a cache of {size}."),
            figure(plots::partition_sizes(study, portrait)?),
        )?;
        let note = format!(
            "{} Classes and hits are the pcc policy's at {size}. A period is how much the job reads between two passes.",
            shown(portrait.sites.len())
        );
        section(
            "call-sites",
            "Call sites",
            &note,
            call_sites(study, &portrait.sites),
        )?;
        section("files", "Files", &shown(study.files.len()), files(study))?;
    }
    Ok(page + "</html>\n")
}

fn shown(rows: usize) -> String {
    if rows > MAX_ROWS {
        format!("The busiest {MAX_ROWS} of {}.", count(rows as u64))
    } else {
        "The busiest first.".into()
    }
}

fn figure(plot: Plot) -> String {
    let keys: String = plot
        .legend
        .into_iter()
        .map(|(name, colour)| key(name, colour))
        .collect();
    format!(
        "<figure>\n{}<figcaption>{keys}</figcaption>\n</figure>\n",
        plot.svg
    )
}

fn key(name: &str, RGBColor(red, green, blue): RGBColor) -> String {
    format!(
        "<span class=\"key\"><i style=\"background: rgb({red} {green} {blue})\"></i>{name}</span>"
    )
}

/// The cells are HTML.
fn table<const N: usize>(headings: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows: String = rows
        .take(MAX_ROWS)
        .map(|cells| format!("<tr><td>{}\n", cells.join("<td>")))
        .collect();
    format!(
        "<div class=\"scrolls\"><table>\n<tr><th>{}\n{rows}</table></div>\n",
        headings.join("<th>")
    )
}

fn call_sites(study: &Study, sites: &[Site]) -> String {
    let (notes, mut symbolizer) = (&study.notes, Symbolizer::default());
    let stack_of = |site: &Site| {
        let frames = notes.call_sites.get(&site.signature.0);
        frames.map_or(Vec::new(), |frames| calls(notes, frames, &mut symbolizer))
    };
    let stacks: Vec<_> = sites.iter().take(MAX_ROWS).map(stack_of).collect();
    let row = |(site, calls): (&Site, &Vec<Call>)| {
        let program = notes
            .programs
            .get(&site.process.0)
            .map_or_else(|| format!("process {}", site.process.0), html);
        let others = if site.reads_other_files {
            " and others"
        } else {
            ""
        };
        let stack = if calls.is_empty() {
            String::new()
        } else {
            let names: Vec<_> = calls.iter().map(|call| html(call.to_string())).collect();
            format!(
                "<details><summary>{}</summary><ol><li>{}</ol></details>",
                html(outline(calls, &stacks)),
                names.join("<li>")
            )
        };
        [
            format!(
                "<code>{:016x}</code> <b>{program}</b> reads {}{others}{stack}",
                site.signature.0,
                file_name(notes, site.file)
            ),
            (site.class).map_or("-".into(), |class| key(class.name(), plots::colour(class))),
            (site.period).map_or("-".into(), |period| bytes(study.bytes_of(period))),
            count(site.references),
            percent(site.hits, site.references),
        ]
    };
    table(
        ["call site", "class", "period", "references", "hits"],
        sites.iter().zip(&stacks).map(row),
    )
}

/// The calls behind the return addresses, innermost first.
fn calls(notes: &Notes, frames: &[Frame], symbolizer: &mut Symbolizer) -> Vec<Call> {
    let calls = frames
        .iter()
        .flat_map(|frame| match notes.modules.get(&frame.module) {
            Some(module) => symbolizer.calls(&module.path, &module.build_id, frame.offset),
            None => vec![Call {
                offset: frame.offset,
                ..Call::default()
            }],
        });
    calls.collect()
}

/// The first few calls above libc's stdio, and each at which the stack parts from another one shown.
fn outline(calls: &[Call], stacks: &[Vec<Call>]) -> String {
    let in_libc = |call: &Call| call.module.ends_with(b"/libc.so.6");
    let own = calls.iter().position(|call| !in_libc(call)).unwrap_or(0);
    let differs = |(ours, theirs): (&Call, &Call)| {
        (&ours.module, ours.offset) != (&theirs.module, theirs.offset)
    };
    let forks: Vec<_> = (stacks.iter())
        .filter_map(|other| calls.iter().zip(other).position(differs))
        .collect();
    let name = |(depth, call): (usize, &Call)| match &call.function {
        // Two calls by one function differ only in their place.
        _ if forks.contains(&depth) => call.to_string(),
        _ if !(own..own + OUTLINE_CALLS).contains(&depth) => "\u{2026}".into(),
        function => function.clone().unwrap_or_else(|| call.to_string()),
    };
    let mut names: Vec<_> = calls.iter().enumerate().map(name).collect();
    names.dedup();
    names.join(" \u{2190} ")
}

fn files(study: &Study) -> String {
    let mut files: Vec<_> = study.files.iter().collect();
    files.sort_by_key(|(_, file)| (Reverse(file.references), file.order));
    let rows = files.into_iter().map(|(&id, file)| {
        let passes = format!("{:.1}", file.references as f64 / file.blocks as f64);
        [
            file_name(&study.notes, id),
            bytes(study.bytes_of(file.blocks)),
            count(file.references),
            passes,
        ]
    });
    table(["file", "data", "references", "times read"], rows)
}

fn file_name(notes: &Notes, file: FileId) -> String {
    notes
        .files
        .get(&file.0)
        .map_or_else(|| format!("file {}", file.0), |note| html(&note.path))
}
