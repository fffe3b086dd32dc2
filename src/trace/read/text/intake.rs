//! Takes the requests that lines yield, and keeps account of all that was left out or assumed.

use std::collections::VecDeque;

use super::fields::quote;
use super::operation::Operation;
use crate::read::Request;

/// How many different unknown operations a warning names.
const NAMED_UNKNOWNS: usize = 5;

#[derive(Default)]
pub struct Intake {
    /// The line being read.
    pub line: u64,
    pub refuses_unknown_operations: bool,
    requests: VecDeque<Request>,
    remarks: Vec<String>,
    tallies: Vec<Tally>,
    unknown_names: Vec<String>,
}

struct Tally {
    what: &'static str,
    count: u64,
    first_line: u64,
}

const UNKNOWN: &str = "unknown operations were taken as reads";

impl Intake {
    /// `name` is the operation as the line spells it.
    pub fn take(
        &mut self,
        request: Request,
        operation: Operation,
        name: &[u8],
    ) -> Result<(), String> {
        match operation {
            Operation::Read | Operation::Write => self.push(Request {
                is_write: operation == Operation::Write,
                ..request
            }),
            Operation::Discard => self.count("discards were left out"),
            Operation::Control => self.count("operations that move no data were left out"),
            Operation::Unknown if self.refuses_unknown_operations => {
                let name = quote(name);
                return Err(format!(
                    "the operation {name} is unknown, so reads cannot be told from writes; \
                     write it as `read` or `write`"
                ));
            }
            Operation::Unknown => {
                self.count(UNKNOWN);
                let name = quote(name);
                if self.unknown_names.len() < NAMED_UNKNOWNS && !self.unknown_names.contains(&name)
                {
                    self.unknown_names.push(name);
                }
                self.push(request);
            }
        }
        Ok(())
    }

    pub fn push(&mut self, request: Request) {
        self.requests.push_back(request);
    }

    pub fn pop(&mut self) -> Option<Request> {
        self.requests.pop_front()
    }

    /// For what holds of the whole trace.
    pub fn remark(&mut self, text: String) {
        self.remarks.push(text);
    }

    /// For what holds of this line, and maybe of many.
    pub fn count(&mut self, what: &'static str) {
        match self.tallies.iter_mut().find(|tally| tally.what == what) {
            Some(tally) => tally.count += 1,
            None => self.tallies.push(Tally {
                what,
                count: 1,
                first_line: self.line,
            }),
        }
    }

    pub fn warning(&self) -> Option<String> {
        let tallies = self.tallies.iter().map(
            |&Tally {
                 what,
                 count,
                 first_line,
             }| {
                let names = match what {
                    UNKNOWN => format!(": {}", self.unknown_names.join(", ")),
                    _ => String::new(),
                };
                format!("{what} ({count}, from line {first_line}){names}")
            },
        );
        let all: Vec<_> = self.remarks.iter().cloned().chain(tallies).collect();
        (!all.is_empty()).then(|| all.join("; "))
    }
}
