//! What a request does, by the many names that tracers give it.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read,
    Write,
    /// Gives up a range or an object without using it.
    Discard,
    /// Moves no data, as a flush or an `open`.
    Control,
    Unknown,
}

impl Operation {
    /// In any case. `0` and `1` are unknown: tracers disagree on which is the read.
    #[inline]
    pub fn named(name: &[u8]) -> Operation {
        match name {
            b"R" | b"r" | b"Read" | b"read" | b"28" => Operation::Read,
            b"W" | b"w" | b"Write" | b"write" | b"2a" => Operation::Write,
            _ => {
                let mut buffer = [0; 16];
                let Some(lower) = buffer.get_mut(..name.len()) else {
                    return Operation::Unknown;
                };
                lower.copy_from_slice(name);
                lower.make_ascii_lowercase();
                let name = str::from_utf8(lower).unwrap_or_default();
                (call(name).or(memcached(name)))
                    .or_else(|| scsi(name))
                    .or_else(|| block_layer(lower))
                    .unwrap_or(Operation::Unknown)
            }
        }
    }
}

fn call(name: &str) -> Option<Operation> {
    Some(match name {
        "read" | "rd" | "pread" | "pread64" | "readv" | "preadv" | "preadv2" => Operation::Read,
        "write" | "wr" | "pwrite" | "pwrite64" | "writev" | "pwritev" | "pwritev2" => {
            Operation::Write
        }
        "discard" | "trim" | "unmap" | "erase" | "unlink" => Operation::Discard,
        "flush" | "sync" | "fsync" | "datasync" | "fdatasync" | "sync_file_range" => {
            Operation::Control
        }
        "open" | "openat" | "close" | "seek" | "lseek" | "stat" | "fstat" => Operation::Control,
        _ => return None,
    })
}

pub fn memcached(name: &str) -> Option<Operation> {
    Some(match name {
        "get" | "gets" => Operation::Read,
        "set" | "add" | "replace" | "cas" | "append" | "prepend" | "incr" | "decr" => {
            Operation::Write
        }
        "delete" => Operation::Discard,
        _ => return None,
    })
}

/// Operation codes in hexadecimal, as CloudPhysics gives them.
fn scsi(code: &str) -> Option<Operation> {
    Some(match code.strip_prefix("0x").unwrap_or(code) {
        "08" | "28" | "88" | "a8" => Operation::Read,
        "0a" | "2a" | "8a" | "aa" | "2e" | "8e" | "ae" => Operation::Write,
        "42" => Operation::Discard,
        "35" | "91" => Operation::Control,
        _ => return None,
    })
}

/// Linux's RWBS field: `f` for a flush beforehand, the operation, and flags such as `s` for sync.
fn block_layer(letters: &[u8]) -> Option<Operation> {
    let (operation, flags) = match letters {
        [b'f', b'r', flags @ ..] | [b'r', flags @ ..] => (Operation::Read, flags),
        [b'f', b'w', flags @ ..] | [b'w', flags @ ..] => (Operation::Write, flags),
        [b'f', b'd', flags @ ..] | [b'd', flags @ ..] => (Operation::Discard, flags),
        [b'f', b'n', flags @ ..] | [b'f' | b'n', flags @ ..] => (Operation::Control, flags),
        _ => return None,
    };
    // Each flag comes at most once and in this order, which tells them from most words.
    let mut possible = b"efabsmu".iter();
    (flags.iter().all(|flag| possible.any(|it| it == flag))).then_some(operation)
}
