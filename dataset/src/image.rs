//! Frames that are stored as PNG or JPEG files.

use std::io::Cursor;

use covey_proto::{Field, Invalid, require};
use png::{BitDepth, Transformations};
use zune_jpeg::JpegDecoder;
use zune_jpeg::zune_core::bytestream::ZCursor;
use zune_jpeg::zune_core::colorspace::ColorSpace;
use zune_jpeg::zune_core::options::DecoderOptions;

use crate::guard::guarded;
use crate::sheet::squeezed;

const JPEG_START: &[u8] = b"\xff\xd8\xff";
const JPEG_END: &[u8] = b"\xff\xd9";
const PNG_START: &[u8] = b"\x89PNG";

/// Where a field has its channels.
#[derive(PartialEq)]
enum Channels {
    First,
    Last,
}

pub fn is_whole_jpeg(file: &[u8]) -> bool {
    file.starts_with(JPEG_START) && file.ends_with(JPEG_END)
}

/// A row of a uint8 field. An image of another size is refused before it is decoded.
pub fn decode(file: &[u8], field: &Field) -> Result<Vec<u8>, Invalid> {
    require!(!file.is_empty(), "it holds no image; an image must be in the table itself, and not at a path");
    require!(file.starts_with(JPEG_START) || file.starts_with(PNG_START), "it is neither a PNG nor a JPEG image");
    let mut pixels = vec![0; field.elements()];
    let decode_into = if file.starts_with(PNG_START) { decode_png } else { decode_jpeg };
    if decode_into(file, field, &mut pixels)? == Channels::Last {
        return Ok(pixels);
    }
    let channels = squeezed(&field.shape)[0];
    Ok((0..channels).flat_map(|channel| pixels[channel..].iter().step_by(channels)).copied().collect())
}

fn decode_jpeg(file: &[u8], field: &Field, pixels: &mut [u8]) -> Result<Channels, Invalid> {
    // Outside strict mode, the decoder fills in what a damaged file lacks.
    let options = DecoderOptions::default().set_strict_mode(true);
    let mut decoder = JpegDecoder::new_with_options(ZCursor::new(file), options);
    guarded("JPEG", || decoder.decode_headers())?;
    let is_gray = decoder.input_colorspace() == Some(ColorSpace::Luma);
    let colors = if is_gray { ColorSpace::Luma } else { ColorSpace::RGB };
    decoder.set_options(options.jpeg_set_out_colorspace(colors));
    let (width, height) = decoder.output_dimensions().unwrap_or_default();
    let channels = fit([height, width, colors.num_components()], field)?;
    guarded("JPEG", || decoder.decode_into(pixels))?;
    Ok(channels)
}

fn decode_png(file: &[u8], field: &Field, pixels: &mut [u8]) -> Result<Channels, Invalid> {
    let mut decoder = png::Decoder::new(Cursor::new(file));
    decoder.set_transformations(Transformations::EXPAND);
    let mut reader = guarded("PNG", || decoder.read_info())?;
    let (colors, depth) = reader.output_color_type();
    require!(depth == BitDepth::Eight, "the image has 16 bits to a channel; store it as an array of numbers");
    let (width, height) = reader.info().size();
    let channels = fit([height as usize, width as usize, colors.samples()], field)?;
    guarded("PNG", || reader.next_frame(pixels))?;
    Ok(channels)
}

fn fit(shape: [usize; 3], field: &Field) -> Result<Channels, Invalid> {
    let [height, width, channels] = shape;
    if squeezed(&shape) == squeezed(&field.shape) {
        return Ok(Channels::Last);
    }
    require!(
        squeezed(&[channels, height, width]) == squeezed(&field.shape),
        "the image has shape {shape:?}, but {} has shape {:?}",
        field.name.escape_debug(),
        field.shape
    );
    Ok(Channels::First)
}
