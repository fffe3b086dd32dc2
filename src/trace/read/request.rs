//! What every form is read into.

/// A range of one file, in the trace's [`Unit`]. Fields that a form lacks are zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Request {
    pub pid: u32,
    pub signature: u64,
    pub file: u64,
    pub stream: u32,
    pub start: u64,
    pub length: u64,
    pub is_write: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Blocks,
    Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Native,
    /// One block number a line.
    BlockList,
    /// ARC's `.lis`.
    Lis,
    /// MSR Cambridge's CSV.
    Msr,
    /// CSV with a header, and any further form of text: `Trace::form_name` says which.
    Csv,
    OracleGeneral,
}

impl Form {
    pub fn name(self) -> &'static str {
        match self {
            Form::Native => "pcc",
            Form::BlockList => "block list",
            Form::Lis => "ARC .lis",
            Form::Msr => "MSR Cambridge",
            Form::Csv => "CSV",
            Form::OracleGeneral => "oracleGeneral",
        }
    }
}

/// What a trace's first bytes tell about all of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub form: Form,
    pub unit: Unit,
    /// Its requests are the calls of processes, rather than what reached a disk.
    pub has_processes: bool,
    pub has_streams: bool,
    pub has_writes: bool,
    /// The block size of the cache that recorded it.
    pub block_size: Option<u64>,
}

impl Shape {
    pub(super) fn plain(form: Form, unit: Unit) -> Shape {
        Shape {
            form,
            unit,
            has_processes: false,
            has_streams: false,
            has_writes: false,
            block_size: None,
        }
    }
}
