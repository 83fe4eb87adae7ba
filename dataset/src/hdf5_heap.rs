//! Opening an HDF5 file whose root has very many links, as Minari's has from some 17,000 episodes on.
//!
//! The links lie in a fractal heap, whose blocks are nested once it passes 512 KiB. hdf5-reader 0.13 misplaces what is
//! in a nested block, so it is shown the same heap as a single block.

use std::path::Path;
use std::sync::Arc;

use hdf5_reader::checksum::jenkins_lookup3;
use hdf5_reader::error::{Error, Result};
use hdf5_reader::fractal_heap::FractalHeap;
use hdf5_reader::messages::HdfMessage;
use hdf5_reader::{FileStorage, Hdf5File, OpenOptions, Storage, StorageBuffer};

/// HDF5 writes addresses and lengths in 8 bytes unless it is told otherwise.
const WORD: u8 = 8;
const UNDEFINED_ADDRESS: u64 = u64::MAX;
/// These are the places of fields in the heap's header.
const FLAGS: usize = 9;
const FIRST_BLOCK_SIZE: usize = 112;
const ROOT_ADDRESS: usize = 132;
const ROOT_ROWS: usize = 140;
const CHECKSUM: usize = 142;
/// This flag says that each block of objects has a checksum.
const HAS_CHECKSUMS: u8 = 2;

pub fn open(path: &Path, options: OpenOptions) -> Result<Hdf5File> {
    let storage = Arc::new(FileStorage::open(path)?);
    let Some((header_address, heap)) = nested_heap(&Hdf5File::from_storage(storage.clone())?)? else {
        return Hdf5File::from_storage_with_options(storage, options);
    };
    let mut joiner = Joiner { file: &storage, heap: &heap, block: Vec::new() };
    joiner.add_table(heap.root_block_address, heap.current_rows_in_root_indirect.into(), 0)?;
    let block = joiner.block;

    let mut header = storage.read_range(header_address, CHECKSUM)?.to_vec();
    header[FLAGS] &= !HAS_CHECKSUMS;
    header[FIRST_BLOCK_SIZE..][..8].copy_from_slice(&(block.len() as u64).to_le_bytes());
    header[ROOT_ADDRESS..][..8].copy_from_slice(&storage.len().to_le_bytes());
    header[ROOT_ROWS..][..2].fill(0);
    header.extend(jenkins_lookup3(&header).to_le_bytes());
    Hdf5File::from_storage_with_options(
        Arc::new(WithJoinedHeap { file: storage, header_address, header, block }),
        options,
    )
}

/// The heap of the root's links and its address, if it has nested blocks.
fn nested_heap(file: &Hdf5File) -> Result<Option<(u64, FractalHeap)>> {
    let root = file.root_group()?;
    let address = file.get_or_parse_header(root.address())?.messages.iter().find_map(|message| match message {
        HdfMessage::LinkInfo(links) => Some(links.fractal_heap_address),
        _ => None,
    });
    let is_usual = root.offset_size() == WORD && root.length_size() == WORD;
    let Some(address) = address.filter(|&address| is_usual && address != UNDEFINED_ADDRESS) else { return Ok(None) };
    let heap = FractalHeap::parse_at_storage(file.storage(), address, WORD, WORD)?;
    let last_row = u32::from(heap.current_rows_in_root_indirect).saturating_sub(1);
    let is_nested = heap.io_filters_len == 0 && block_size(&heap, last_row) > heap.max_direct_block_size;
    Ok(is_nested.then_some((address, heap)))
}

/// A table's first two rows have blocks of the starting size, and each further row doubles it.
fn block_size(heap: &FractalHeap, row: u32) -> u64 {
    heap.starting_block_size.saturating_mul(2u64.saturating_pow(row.saturating_sub(1)))
}

/// Lays a heap's blocks of objects end to end, each at its offset in the heap.
struct Joiner<'a> {
    file: &'a FileStorage,
    heap: &'a FractalHeap,
    block: Vec<u8>,
}

impl Joiner<'_> {
    /// Adds what is under an indirect block, which is a table of addresses. A large entry is a smaller such table.
    fn add_table(&mut self, address: u64, rows: u32, mut offset: u64) -> Result<()> {
        let width = usize::from(self.heap.table_width);
        let table = self.file.read_range(address, self.block_header_bytes() + rows as usize * width * 8)?;
        for (index, &entry) in table[self.block_header_bytes()..].as_chunks().0.iter().enumerate() {
            let size = block_size(self.heap, (index / width) as u32);
            let address = u64::from_le_bytes(entry);
            if address != UNDEFINED_ADDRESS {
                // A heap skips blocks that are too small for a long name, so it can be longer than its file.
                if offset / 2 > self.file.len() {
                    return Err(damaged());
                }
                if size <= self.heap.max_direct_block_size {
                    self.add_objects(address, size as usize, offset as usize)?;
                } else {
                    let first_row_bytes = self.heap.starting_block_size.saturating_mul(width as u64);
                    let inner_rows = (size / first_row_bytes).checked_ilog2().ok_or_else(damaged)? + 1;
                    if inner_rows >= rows {
                        return Err(damaged());
                    }
                    self.add_table(address, inner_rows, offset)?;
                }
            }
            offset = offset.saturating_add(size);
        }
        Ok(())
    }

    fn add_objects(&mut self, address: u64, size: usize, offset: usize) -> Result<()> {
        let mut objects = self.file.read_range(address, size)?.to_vec();
        if self.heap.flags & HAS_CHECKSUMS != 0 {
            // The checksum is of the block with zeros in its own place.
            let place = objects.get_mut(self.block_header_bytes()..).and_then(<[u8]>::first_chunk_mut);
            let checksum = u32::from_le_bytes(std::mem::take(place.ok_or_else(damaged)?));
            if checksum != jenkins_lookup3(&objects) {
                return Err(damaged());
            }
        }
        self.block.resize(offset, 0);
        self.block.extend(objects);
        Ok(())
    }

    /// A block begins with a signature, a version, the heap's address and its own offset in the heap.
    fn block_header_bytes(&self) -> usize {
        4 + 1 + usize::from(WORD) + usize::from(self.heap.max_heap_size).div_ceil(8)
    }
}

fn damaged() -> Error {
    Error::InvalidData("the list of its root's links is damaged".into())
}

/// The file, with another header for its heap, and the joined block after its end.
struct WithJoinedHeap {
    file: Arc<FileStorage>,
    header_address: u64,
    header: Vec<u8>,
    block: Vec<u8>,
}

impl Storage for WithJoinedHeap {
    fn len(&self) -> u64 {
        self.file.len()
    }

    fn read_range(&self, offset: u64, length: usize) -> Result<StorageBuffer> {
        if offset == self.file.len() && length == self.block.len() {
            return Ok(StorageBuffer::from_vec(self.block.clone()));
        }
        let bytes = self.file.read_range(offset, length)?;
        if offset != self.header_address {
            return Ok(bytes);
        }
        let patched = self.header.iter().chain(bytes.iter().skip(self.header.len()));
        Ok(StorageBuffer::from_vec(patched.take(length).copied().collect()))
    }
}
