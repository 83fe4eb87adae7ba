//! The ways to compress an HDF5 array that the library does not know.

use hdf5_reader::error::Error;
use hdf5_reader::messages::filter_pipeline::FilterDescription;
use hdf5_reader::{DEFAULT_MAX_CHUNK_BYTES, FilterRegistry};

const LZF: u16 = 32000;
/// Three bytes of LZF stand for at most 264.
const LZF_MAX_RATIO: usize = 88;
/// The filters that hdf5plugin and PyTables commonly write, by their registered numbers.
const PLUGINS: [(u16, &str); 8] = [
    (305, "LZO"),
    (307, "bzip2"),
    (32001, "Blosc"),
    (32004, "LZ4"),
    (32008, "Bitshuffle"),
    (32013, "ZFP"),
    (32015, "Zstandard"),
    (32026, "Blosc2"),
];

/// The library's own filters, and h5py's LZF.
pub fn registry() -> FilterRegistry {
    let mut registry = FilterRegistry::new();
    registry.register(LZF, Box::new(|filter, packed, _| unpack_lzf(filter, packed)));
    registry
}

fn unpack_lzf(filter: &FilterDescription, packed: &[u8]) -> Result<Vec<u8>, Error> {
    let most = (packed.len() * LZF_MAX_RATIO).min(DEFAULT_MAX_CHUNK_BYTES);
    // h5py's third parameter is the size of a chunk. That is too small if an earlier filter lengthened the chunk.
    let hint = filter.client_data.get(2).map_or(most, |&bytes| most.min(bytes as usize));
    let unpack = |room: usize| {
        let mut chunk = vec![0; room];
        let length = lzf_rust::decompress(packed, &mut chunk)?;
        chunk.truncate(length);
        Ok::<_, lzf_rust::Error>(chunk)
    };
    unpack(hint).or_else(|_| unpack(most)).map_err(|_| Error::InvalidData("a chunk of LZF is damaged".into()))
}

/// The error's text. For a filter that is not known, that is its name and the remedy.
pub fn explain(error: &Error) -> String {
    let text = error.to_string();
    let number = text.split_once("filter id ").and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok());
    let Some(number): Option<u16> = number else { return text };
    let name = PLUGINS.iter().find(|(known, _)| *known == number).map_or("a plugin", |(_, name)| name);
    format!("it is compressed with {name} (filter {number}); save it again with compression=\"gzip\" or \"lzf\"")
}
