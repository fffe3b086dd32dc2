//! A process's report, as text or as one line of JSON.

use std::fmt::{self, Write};

use pcc_cache::counters::{Buffered, Bypass, Count, Counters, Job};
use pcc_policy::Class;
use pcc_system::text::{Bytes, Plain};

pub struct Report<'a> {
    pub pid: u32,
    pub program: &'a [u8],
    pub counters: &'a Counters,
}

type Entry = (&'static str, u64);

struct OrNull<T>(Option<T>);

impl<T: fmt::Display> fmt::Display for OrNull<T> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match &self.0 {
            Some(value) => value.fmt(out),
            None => out.write_str("null"),
        }
    }
}

impl Report<'_> {
    fn classes(&self) -> impl Iterator<Item = Entry> {
        Class::ALL
            .into_iter()
            .map(|class| (class.name(), self.counters[class]))
    }

    fn bypassed(&self) -> impl Iterator<Item = Entry> {
        Bypass::ALL
            .into_iter()
            .map(|reason| (reason.name(), self.counters[reason]))
            .filter(|&(_, count)| count > 0)
    }

    fn buffered(&self) -> impl Iterator<Item = Entry> {
        Buffered::ALL
            .into_iter()
            .map(|reason| (reason.name(), self.counters[reason]))
            .filter(|&(_, count)| count > 0)
    }

    pub fn write_json(&self, out: &mut dyn Write) -> fmt::Result {
        write!(out, "{{\"pid\":{},\"program\":\"", self.pid)?;
        for chunk in self.program.utf8_chunks() {
            for character in chunk.valid().chars() {
                match character {
                    '"' | '\\' => write!(out, "\\{character}")?,
                    _ if character.is_control() => write!(out, "\\u{:04x}", character as u32)?,
                    _ => out.write_char(character)?,
                }
            }
            chunk
                .invalid()
                .iter()
                .try_for_each(|byte| write!(out, "\\\\x{byte:02x}"))?;
        }
        out.write_char('"')?;
        Count::ALL
            .iter()
            .try_for_each(|&count| write!(out, ",\"{}\":{}", count.name(), self.counters[count]))?;
        write!(
            out,
            ",\"job_disk_bytes\":{}",
            OrNull(self.counters.job_disk_bytes())
        )?;
        write!(
            out,
            ",\"job_hit_ratio\":{}",
            OrNull(self.counters.job_hit_ratio())
        )?;
        write!(
            out,
            ",\"saved_bytes\":{}",
            OrNull(self.counters.saved_bytes())
        )?;
        for count in Job::ALL
            .into_iter()
            .filter(|&count| count != Job::DiskBytes)
        {
            write!(out, ",\"{}\":{}", count.name(), self.counters[count])?;
        }
        let mut object = |name: &str, entries: &mut dyn Iterator<Item = Entry>| {
            write!(out, ",\"{name}\":{{")?;
            for (position, (key, count)) in entries.enumerate() {
                write!(
                    out,
                    "{}\"{key}\":{count}",
                    if position == 0 { "" } else { "," }
                )?;
            }
            out.write_char('}')
        };
        object("classes", &mut self.classes())?;
        object("bypassed", &mut self.bypassed())?;
        object("buffered", &mut self.buffered())?;
        out.write_str("}\n")
    }

    /// One line, so that the reports of parallel processes do not mix.
    pub fn write_text(&self, out: &mut dyn Write) -> fmt::Result {
        let counters = self.counters;
        let (program, answer) = (Plain(self.program), counters.answer(Bytes));
        write!(out, "pcc: {program}[{}]: {answer}", self.pid)?;
        if counters.references() > 0 {
            let (hits, references) = (counters[Count::Hits], counters.references());
            write!(out, "; segment: {hits} of {references} blocks hit")?;
        }
        for (which, done) in [(Job::Dropped, "dropped"), (Job::Prefetched, "prefetched")] {
            if counters[which] > 0 {
                write!(out, "; {} {done}", Bytes(counters[which]))?;
            }
        }
        let mut list = |title: &str, entries: &mut dyn Iterator<Item = Entry>| {
            entries
                .enumerate()
                .try_for_each(|(position, (name, count))| {
                    write!(
                        out,
                        "{}{name} {count}",
                        if position == 0 { title } else { ", " }
                    )
                })
        };
        list("; references: ", &mut self.classes())?;
        list("; reads left to the kernel: ", &mut self.bypassed())?;
        list("; requests without O_DIRECT: ", &mut self.buffered())?;
        out.write_char('\n')
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn counters() -> Counters {
        let mut counters = Counters::default();
        (
            counters[Count::Hits],
            counters[Count::Misses],
            counters[Count::Bytes],
        ) = (2, 1, 16384);
        (
            counters[Job::DiskBytes],
            counters[Job::Gained],
            counters[Job::Dropped],
        ) = (4096, 8192, 4096);
        (
            counters[Class::Looping],
            counters[Bypass::Dirty],
            counters[Buffered::Refused],
        ) = (3, 4, 5);
        counters
    }

    #[test]
    fn text_is_one_line_whatever_the_programs_name() {
        let mut text = String::new();
        Report {
            pid: 7,
            program: b"a\n",
            counters: &counters(),
        }
        .write_text(&mut text)
        .unwrap();
        assert_eq!(
            text,
            "pcc: a\\n[7]: 16.0 KiB read, 4.0 KiB from disk, hit rate 75.0%, about 8.0 KiB saved; \
             segment: 2 of 3 blocks hit; 4.0 KiB dropped; references: sequential 0, looping 3, other 0; \
             reads left to the kernel: dirty 4; requests without O_DIRECT: direct_refused 5\n"
        );
    }

    #[test]
    fn json_keeps_a_hostile_name_as_text() {
        let mut text = String::new();
        Report {
            pid: 7,
            program: b"\"\\\n\x1b\xff",
            counters: &counters(),
        }
        .write_json(&mut text)
        .unwrap();
        let json: serde_json::Value = serde_json::from_str(&text).unwrap();
        assert_eq!(json["program"], "\"\\\n\x1b\\xff");
        assert_eq!(
            (&json["hits"], &json["classes"]["looping"]),
            (&2.into(), &3.into())
        );
        assert_eq!(
            (&json["job_hit_ratio"], &json["saved_bytes"]),
            (&serde_json::json!(0.75), &serde_json::json!(8192))
        );
        assert_eq!(json["bypassed"], serde_json::json!({"dirty": 4}));
    }
}
