//! The advice as people read it: the answer first, then its grounds.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use pcc_trace::native::Way;

use super::forecast::Forecast;
use super::order::Order;
use super::room::{Basis, Room};
use super::verdict::{Advice, LEAST_BYTES_SAVED, LEAST_SHARE_SAVED, Verdict};
use crate::support::output::escape;
use crate::support::output::units::{bytes, count, percent};

/// Unseen input is mentioned from this share of all input.
const NOTABLE_UNSEEN: f64 = 0.10;

/// `command` is empty for a trace.
pub fn lines(advice: &Advice, command: &[OsString]) -> Vec<String> {
    let (study, room) = (advice.study, advice.room);
    let mut lines = vec![answer(advice)];
    lines.extend(unseen(advice));
    if study.survey.references == 0 {
        lines.push(
            "Static and Go programs, and reads by io_uring, pass pcc by; `pcc doctor COMMAND` \
             checks a program."
                .into(),
        );
        return lines;
    }
    let (read, data) = (bytes(study.bytes_read), bytes(study.data_bytes()));
    let files = match study.files.len() {
        1 => "1 file".into(),
        many => format!("{} files", count(many as u64)),
    };
    lines.push(format!(
        "pcc saw {read} of reads, over {data} of data in {files}."
    ));
    lines.push(memory(room));
    if advice.verdict_here() == Verdict::Yes {
        let command = shell_line(command);
        let limit = match room.basis {
            Basis::Here => String::new(),
            Basis::Size | Basis::Limit => format!(" --memory {}M", room.memory.div_ceil(1 << 20)),
        };
        lines.push(format!("Try: pcc run -- {command}"));
        lines.push(format!("To measure it: pcc compare{limit} -- {command}"));
    }
    lines
}

fn answer(advice: &Advice) -> String {
    let (study, survey) = (advice.study, &advice.study.survey);
    let verdict = advice.verdict_here();
    let rereads = (survey.references - survey.blocks) as f64;
    if verdict == Verdict::Unseen {
        "No, not for most of this job's input: it came by a way that pcc cannot see.".into()
    } else if survey.references == 0 {
        "No: pcc saw no reads of files.".into()
    } else if let Some(peak) = advice.excessive_peak() {
        let peak = bytes(peak);
        format!("No: the job itself needs {peak} at its peak, which is over the limit.")
    } else if rereads < survey.references as f64 * LEAST_SHARE_SAVED {
        "No: the job reads nearly all of its data only once, so no cache can save much.".into()
    } else if let Some(forecast) = study.forecast {
        let word = match verdict {
            Verdict::Yes if forecast.low >= LEAST_SHARE_SAVED => "Yes",
            Verdict::Yes => "Yes, probably",
            _ if forecast.high < LEAST_SHARE_SAVED => "No",
            _ => "No, hardly",
        };
        format!("{word}: {}", saving(&forecast))
    } else {
        let change = match advice.helps_below() {
            Some(limit) => format!("That changes below a limit of about {}.", bytes(limit)),
            None => "With less memory pcc would save little too.".into(),
        };
        format!("No: all of the data fits in memory, so the kernel reads it only once. {change}")
    }
}

fn saving(forecast: &Forecast) -> String {
    // Outwards, to fives.
    let low = (forecast.low * 20.0).floor() as i64 * 5;
    let high = (forecast.high * 20.0).ceil() as i64 * 5;
    let share = match forecast.order {
        _ if high == 0 => "none".into(),
        Order::Regular => format!("about {:.0}% ({low}% to {high}%)", forecast.share * 100.0),
        _ => format!("between {low}% and {high}%"),
    };
    let doubt = match forecast.order {
        Order::Regular => "",
        Order::Uneven => " Its passes differ, which makes that hard to foresee.",
        Order::Scattered => " Its reads are scattered, which makes that hard to foresee.",
    };
    let kernel = bytes(forecast.kernel_bytes);
    format!(
        "pcc would save {share} of the {kernel} that this job reads from disk without it.{doubt}"
    )
}

fn memory(room: &Room) -> String {
    let (size, all) = (bytes(room.bytes), bytes(room.memory));
    let whole = match room.basis {
        Basis::Size => return format!("This is for {size} of memory for file data."),
        Basis::Limit => format!("a limit of {all}"),
        Basis::Here => format!("the {all} of memory available here"),
    };
    match room.holdings {
        Some(holdings) => format!(
            "Of {whole} the job holds {} while it reads, which leaves {size} for file data.",
            bytes(holdings.usual)
        ),
        None => format!("This is for {whole}, all of it for file data; --size names less."),
    }
}

fn unseen(advice: &Advice) -> Option<String> {
    let unseen = advice.unseen_bytes();
    let all = unseen.saturating_add(advice.study.bytes_read);
    let ways: Vec<_> = (advice.unseen_by_way().into_iter())
        .map(|(way, total)| format!("{} {}", bytes(total), describe(way)))
        .collect();
    (unseen > LEAST_BYTES_SAVED && unseen as f64 >= all as f64 * NOTABLE_UNSEEN).then(|| {
        let (share, ways) = (percent(unseen, all), ways.join("; "));
        format!("{share} of the input went past pcc: {ways}.")
    })
}

fn describe(way: Way) -> &'static str {
    match way {
        Way::Mmap => "mapped with mmap",
        Way::KernelCopy => "by copy_file_range, sendfile or splice",
        Way::Direct => "with the program's own O_DIRECT",
        Way::Unhooked => "by static or Go programs, io_uring, page faults or pipes",
        Way::Other => "in reads that pcc left to the kernel",
    }
}

/// The command as a shell takes it, or a placeholder if a terminal cannot show it.
fn shell_line(command: &[OsString]) -> String {
    let quoted = |word: &OsString| {
        let text = word.to_str().filter(|&it| it == escape::terminal(it))?;
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"+,-./:=@_".contains(byte);
        Some(match word.as_bytes() {
            bytes @ [_, ..] if bytes.iter().all(is_plain) => text.into(),
            _ => format!("'{}'", text.replace('\'', r"'\''")),
        })
    };
    let words: Option<Vec<String>> = command.iter().map(quoted).collect();
    (words.filter(|words| !words.is_empty())).map_or("COMMAND".into(), |words| words.join(" "))
}
