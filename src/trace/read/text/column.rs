//! What a field of a row can mean.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Column {
    Block,
    Count,
    Offset,
    Length,
    Pid,
    Signature,
    Stream,
    File,
    /// A path, host or disk. All of a row's together name its file.
    Name,
    Operation,
}

pub fn is_read_or_write(operation: &[u8]) -> bool {
    operation.eq_ignore_ascii_case(b"read") || operation.eq_ignore_ascii_case(b"write")
}
