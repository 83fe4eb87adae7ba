//! Arrow's own files, which are also Feather's.

use arrow_buffer::Buffer;
use arrow_ipc::convert::try_fb_to_schema;
use arrow_ipc::reader::{FileDecoder, read_footer_length};
use arrow_ipc::{Block, Footer, root_as_footer};
use arrow_schema::SchemaRef;
use covey_proto::Invalid;

use crate::budget::Budget;
use crate::guard::guarded;
use crate::sheet::Sheet;
use crate::table::{Naming, Table};

const FORMAT: &str = "Arrow";

/// The library's `FileReader` takes as much memory as a block says that it needs, so this gives it slices of the file.
pub fn read(bytes: Vec<u8>, naming: Naming<'_>, budget: &Budget<'_>) -> Result<Sheet, Invalid> {
    let file = Buffer::from_vec(bytes);
    let footer = footer(&file)?;
    let schema = footer.schema().ok_or_else(cut_short)?;
    let schema = SchemaRef::new(guarded(FORMAT, || try_fb_to_schema(schema))?);
    let mut table = Table::new(schema.fields(), naming);
    let mut decoder = FileDecoder::new(schema, footer.version()).with_projection(table.roots.clone());
    for block in footer.dictionaries().iter().flatten() {
        let message = message(&file, block).ok_or_else(cut_short)?;
        guarded(FORMAT, || decoder.read_dictionary(block, &message))?;
    }
    for block in footer.recordBatches().iter().flatten() {
        let message = message(&file, block).ok_or_else(cut_short)?;
        let batch = guarded(FORMAT, || decoder.read_record_batch(block, &message))?;
        table.add(&batch.ok_or_else(cut_short)?, budget)?;
    }
    Ok(table.finish())
}

fn footer(file: &[u8]) -> Result<Footer<'_>, Invalid> {
    let (before, &trailer) = file.split_last_chunk().ok_or_else(cut_short)?;
    let length = read_footer_length(trailer).map_err(|_| cut_short())?;
    let start = before.len().checked_sub(length).ok_or_else(cut_short)?;
    root_as_footer(&before[start..]).map_err(|_| cut_short())
}

fn message(file: &Buffer, block: &Block) -> Option<Buffer> {
    let start = usize::try_from(block.offset()).ok()?;
    let length = usize::try_from(block.bodyLength().checked_add(block.metaDataLength().into())?).ok()?;
    (start.checked_add(length)? <= file.len()).then(|| file.slice_with_length(start, length))
}

fn cut_short() -> Invalid {
    Invalid(format!("it cannot be read as {FORMAT}: it is cut short or damaged"))
}
