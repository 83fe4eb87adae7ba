//! Parquet files.

use std::fs::File;
use std::sync::Arc;

use covey_proto::{Invalid, require};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::basic::Encoding;
use parquet::column::page::{Page, PageReader};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::serialized_reader::SerializedPageReader;

use crate::budget::Budget;
use crate::guard::guarded;
use crate::sheet::Sheet;
use crate::table::{Naming, Table};

const FORMAT: &str = "Parquet";
/// A batch is about this large, which keeps a column of images within Arrow's 32-bit offsets.
const BATCH_BYTES: usize = 16 << 20;
const MAX_BATCH_ROWS: usize = 4096;

pub fn read(file: File, file_bytes: u64, naming: Naming<'_>, budget: &Budget<'_>) -> Result<Sheet, Invalid> {
    // The writer's own Arrow schema only tells how to hold the same values in memory.
    let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let builder =
        guarded(FORMAT, || ParquetRecordBatchReaderBuilder::try_new_with_options(file.try_clone()?, options))?;
    let mut table = Table::new(builder.schema().fields(), naming);
    if table.roots.is_empty() {
        return Ok(table.finish());
    }
    let projection = guarded(FORMAT, || {
        Ok::<_, Invalid>(ProjectionMask::roots(builder.parquet_schema(), table.roots.iter().copied()))
    })?;
    let file = Arc::new(file);
    let chunks = builder.metadata().row_groups().iter().flat_map(|group| group.columns().iter().enumerate());
    let mut unpacked_bytes = 0usize;
    for (_, chunk) in chunks.filter(|&(leaf, _)| projection.leaf_included(leaf)) {
        unpacked_bytes = unpacked_bytes.saturating_add(chunk.uncompressed_size() as usize);
        let checked = budget.check(unpacked_bytes).and_then(|()| check_chunk(chunk, &file, file_bytes));
        checked.map_err(|error| Invalid(format!("column {:?}: {error}", chunk.column_path().string())))?;
    }
    let rows = builder.metadata().file_metadata().num_rows();
    let row_bytes = unpacked_bytes / rows.max(1) as usize;
    let batch_rows = (BATCH_BYTES / row_bytes.max(1)).clamp(1, MAX_BATCH_ROWS);
    let mut batches = guarded(FORMAT, || builder.with_projection(projection).with_batch_size(batch_rows).build())?;
    let mut rows_read = 0;
    while let Some(batch) = guarded(FORMAT, || batches.next().transpose())? {
        table.add(&batch, budget)?;
        rows_read += batch.num_rows() as i64;
    }
    require!(rows_read == rows, "it is damaged: it says that it has {rows} rows, and {rows_read} were found");
    Ok(table.finish())
}

/// Refuses a column's chunk if the library would take memory for it on the file's word alone.
fn check_chunk(chunk: &ColumnChunkMetaData, file: &Arc<File>, file_bytes: u64) -> Result<(), Invalid> {
    let start = chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset());
    let end = (start as u64).saturating_add(chunk.compressed_size() as u64);
    require!(end <= file_bytes, "it is damaged, and lies outside the file");
    let has_any = |encodings: [Encoding; 2]| chunk.encodings().any(|encoding| encodings.contains(&encoding));
    // A damaged count of lengths in these makes the library ask for terabytes, which ends the process.
    require!(
        !has_any([Encoding::DELTA_BYTE_ARRAY, Encoding::DELTA_LENGTH_BYTE_ARRAY]),
        "its text or bytes have a delta encoding; save the table again with pandas, pyarrow or polars"
    );
    if has_any([Encoding::RLE_DICTIONARY, Encoding::PLAIN_DICTIONARY]) {
        let first_page = guarded(FORMAT, || SerializedPageReader::new(file.clone(), chunk, 0, None)?.get_next_page())?;
        if let Some(Page::DictionaryPage { buf, num_values, .. }) = first_page {
            require!(
                num_values as usize <= buf.len(),
                "it is damaged: its dictionary has {num_values} values in {} bytes",
                buf.len()
            );
        }
    }
    Ok(())
}
