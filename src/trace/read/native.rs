//! Reads pcc's own format.

use memchr::memmem;

use super::input::Input;
use super::{Error, Form, Notes, Place, Request, Shape, Unit};
use crate::native::{
    CHECKSUM_AT, Frame, HEADER_BYTES, MAGIC, NAME_SLOTS, NEW_NAME, Read, Record, VERSION, Way,
    checksum, tag,
};

/// Also true where the first chunk was cut short inside its magic number.
pub fn recognises(head: &[u8]) -> bool {
    MAGIC.starts_with(&head[..memmem::find(head, &MAGIC).unwrap_or(head.len())])
}

pub fn shape(head: &[u8]) -> Shape {
    let block_size =
        memmem::find_iter(head, &MAGIC).find_map(|at| match head[at + MAGIC.len()..] {
            [VERSION, shift @ 9..=30, ..] => Some(1 << shift),
            _ => None,
        });
    Shape {
        form: Form::Native,
        unit: Unit::Bytes,
        has_processes: true,
        has_streams: true,
        has_writes: false,
        block_size,
    }
}

pub struct Reader {
    input: Input,
    chunk: Decoder,
    chunk_at: u64,
    next_chunk_at: u64,
    pid: u32,
    chunk_is_cut: bool,
    cut_chunks: u64,
}

impl Reader {
    pub fn new(input: Input) -> Reader {
        let chunk = Decoder::new(Vec::new());
        Reader {
            input,
            chunk,
            chunk_at: 0,
            next_chunk_at: 0,
            pid: 0,
            chunk_is_cut: false,
            cut_chunks: 0,
        }
    }

    pub fn place(&self) -> Place {
        Place::Byte(self.chunk_at)
    }

    pub fn warning(&self) -> Option<String> {
        let places = if self.cut_chunks > 1 {
            format!(" in {} places", self.cut_chunks)
        } else {
            String::new()
        };
        (self.cut_chunks > 0)
            .then(|| format!("the recording was cut short{places}; every whole record was read"))
    }

    pub fn next_request(
        &mut self,
        mut notes: Option<&mut Notes>,
    ) -> Result<Option<Request>, Error> {
        loop {
            while self.chunk.is_done() {
                if !self.load_chunk()? {
                    return Ok(None);
                }
            }
            match self.chunk.record() {
                Some(Record::Read(Read {
                    signature,
                    file,
                    stream,
                    offset,
                    length,
                })) => {
                    let pid = self.pid;
                    return Ok(Some(Request {
                        pid,
                        signature,
                        file,
                        stream,
                        start: offset,
                        length,
                        is_write: false,
                    }));
                }
                Some(note) => {
                    if let Some(notes) = &mut notes {
                        notes.add(self.pid, note);
                    }
                }
                None if self.chunk_is_cut => self.chunk = Decoder::new(Vec::new()),
                None => return Err(self.damage("holds a record that makes no sense")),
            }
        }
    }

    /// A chunk is whole, or cut short by the end of the trace, or cut short by the next chunk: its
    /// writer was killed or ran out of space while others went on.
    fn load_chunk(&mut self) -> Result<bool, Error> {
        self.chunk_at = self.next_chunk_at;
        let header = self.input.peek(HEADER_BYTES)?;
        if header.is_empty() {
            return Ok(false);
        }
        let declared = HEADER_BYTES + field(header, 10).map_or(0, u16::from_le_bytes) as usize;
        let window = self.input.peek(declared + MAGIC.len())?;
        let whole = window.get(HEADER_BYTES..declared).is_some_and(|records| {
            field(window, CHECKSUM_AT).map(u32::from_le_bytes)
                == Some(checksum(&window[..CHECKSUM_AT], records))
        });
        let next_magic = || {
            memmem::find(&window[1..], &MAGIC)
                .map(|at| at + 1)
                .filter(|&at| at < declared)
        };
        let length = if whole {
            declared
        } else {
            next_magic().unwrap_or(window.len().min(declared))
        };

        if !recognises(&window[..length]) {
            return Err(self.damage("does not start as a chunk does"));
        }
        if let Some(&version) = window[..length]
            .get(8)
            .filter(|&&version| version != VERSION)
        {
            let cause = format!(
                "the trace has format version {version}, and this pcc reads up to {VERSION}"
            );
            return Err(Error::new(self.place(), cause));
        }
        if !whole && length == declared {
            return Err(self.damage("fails its checksum"));
        }
        let bytes = self.input.advance(length);
        self.pid = field(bytes, 12).map_or(0, u32::from_le_bytes);
        self.chunk = Decoder::new(bytes.get(HEADER_BYTES..).unwrap_or_default().into());
        self.chunk_is_cut = !whole;
        self.cut_chunks += u64::from(!whole);
        self.next_chunk_at += length as u64;
        Ok(true)
    }

    fn damage(&self, what: &str) -> Error {
        Error::new(
            self.place(),
            format!("the trace is damaged: the chunk here {what}"),
        )
    }
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

/// The records of one chunk. Each method gives `None` where the bytes end or make no sense.
struct Decoder {
    bytes: Vec<u8>,
    at: usize,
    names: [u64; NAME_SLOTS],
    previous: Read,
    frames: Vec<Frame>,
}

impl Decoder {
    fn new(bytes: Vec<u8>) -> Decoder {
        Decoder {
            bytes,
            at: 0,
            names: [0; NAME_SLOTS],
            previous: Read::ZERO,
            frames: Vec::new(),
        }
    }

    fn is_done(&self) -> bool {
        self.at == self.bytes.len()
    }

    fn record(&mut self) -> Option<Record<'_>> {
        let [first] = self.array()?;
        Some(match first {
            tag::READ..=0x9f => Record::Read(self.read(first)?),
            tag::PROGRAM => {
                let name = self.text()?;
                Record::Program {
                    name: &self.bytes[name],
                }
            }
            tag::FILE => {
                let (id, size, path) = (self.name()?, self.number()?, self.text()?);
                Record::File {
                    id,
                    size,
                    path: &self.bytes[path],
                }
            }
            tag::MODULE => {
                let (id, path, build_id) = (
                    u32::from_le_bytes(self.array()?),
                    self.text()?,
                    self.text()?,
                );
                Record::Module {
                    id,
                    path: &self.bytes[path],
                    build_id: &self.bytes[build_id],
                }
            }
            tag::CALL_SITE => {
                let signature = self.name()?;
                self.frames.clear();
                for _ in 0..self.number()? {
                    let module = u32::from_le_bytes(self.array()?);
                    let offset = self.number()?.try_into().ok()?;
                    self.frames.push(Frame { module, offset });
                }
                Record::CallSite {
                    signature,
                    frames: &self.frames,
                }
            }
            tag::UNSEEN => {
                let (file, bytes, [way]) = (self.name()?, self.number()?, self.array()?);
                Record::Unseen {
                    file,
                    bytes,
                    way: Way::ALL
                        .get(usize::from(way))
                        .copied()
                        .unwrap_or(Way::Other),
                }
            }
            _ => return None,
        })
    }

    fn read(&mut self, fields: u8) -> Option<Read> {
        let mut read = self.previous;
        if fields & tag::HAS_SIGNATURE != 0 {
            read.signature = self.name()?;
        }
        if fields & tag::HAS_FILE != 0 {
            read.file = self.name()?;
        }
        if fields & tag::HAS_STREAM != 0 {
            read.stream = self.number()?.try_into().ok()?;
        }
        read.offset = self.previous.next_offset(read.file);
        if fields & tag::HAS_OFFSET != 0 {
            let zigzag = self.number()?;
            read.offset = read
                .offset
                .wrapping_add((zigzag >> 1) ^ (zigzag & 1).wrapping_neg());
        }
        if fields & tag::HAS_LENGTH != 0 {
            read.length = self.number()?;
        }
        self.previous = read;
        Some(read)
    }

    fn name(&mut self) -> Option<u64> {
        let [byte] = self.array()?;
        let slot = usize::from(byte & !NEW_NAME);
        if byte & NEW_NAME != 0 {
            *self.names.get_mut(slot)? = u64::from_le_bytes(self.array()?);
        }
        self.names.get(slot).copied()
    }

    fn text(&mut self) -> Option<std::ops::Range<usize>> {
        let length = usize::try_from(self.number()?).ok()?;
        let start = self.at;
        self.at = start
            .checked_add(length)
            .filter(|&end| end <= self.bytes.len())?;
        Some(start..self.at)
    }

    fn number(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let [byte] = self.array()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let bytes = field(&self.bytes, self.at)?;
        self.at += N;
        Some(bytes)
    }
}
