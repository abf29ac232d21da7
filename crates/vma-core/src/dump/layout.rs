//! Lays a dump out as indented JSON with each allocation on one line, so that it can be grepped.

use std::io::{Result, Write};

use serde_json::ser::Formatter;

/// The depth of the arrays of custom pools. Deeper arrays hold names of flags, or allocations.
const POOL_LISTS: usize = 3;

#[derive(Default)]
pub(super) struct Layout {
    depth: usize,
    /// Whether the innermost open container has a member yet.
    has_member: bool,
    /// Whether the value being written belongs to an array.
    is_element: bool,
    /// Whether an allocation is open. One holds no container.
    is_inline: bool,
}

impl Layout {
    fn new_line<W: ?Sized + Write>(&self, out: &mut W) -> Result<()> {
        out.write_all(b"\n")?;
        (0..self.depth).try_for_each(|_| out.write_all(b"  "))
    }

    fn open<W: ?Sized + Write>(&mut self, out: &mut W, bracket: &[u8]) -> Result<()> {
        self.depth += 1;
        self.has_member = false;
        out.write_all(bracket)
    }

    fn member<W: ?Sized + Write>(&mut self, out: &mut W, first: bool) -> Result<()> {
        self.has_member = true;
        if !first {
            out.write_all(if self.is_inline { b", " } else { b"," })?;
        }
        if self.is_inline { Ok(()) } else { self.new_line(out) }
    }

    fn close<W: ?Sized + Write>(&mut self, out: &mut W, bracket: &[u8]) -> Result<()> {
        self.depth -= 1;
        if self.has_member && !self.is_inline {
            self.new_line(out)?;
        }
        (self.has_member, self.is_inline) = (true, false);
        out.write_all(bracket)
    }
}

impl Formatter for Layout {
    fn begin_array<W: ?Sized + Write>(&mut self, out: &mut W) -> Result<()> {
        self.open(out, b"[")
    }

    fn begin_array_value<W: ?Sized + Write>(&mut self, out: &mut W, first: bool) -> Result<()> {
        self.is_element = true;
        self.member(out, first)
    }

    fn end_array<W: ?Sized + Write>(&mut self, out: &mut W) -> Result<()> {
        self.close(out, b"]")
    }

    fn begin_object<W: ?Sized + Write>(&mut self, out: &mut W) -> Result<()> {
        self.is_inline = self.is_element && self.depth > POOL_LISTS;
        self.open(out, b"{")
    }

    fn begin_object_key<W: ?Sized + Write>(&mut self, out: &mut W, first: bool) -> Result<()> {
        self.is_element = false;
        self.member(out, first)
    }

    fn begin_object_value<W: ?Sized + Write>(&mut self, out: &mut W) -> Result<()> {
        out.write_all(b": ")
    }

    fn end_object<W: ?Sized + Write>(&mut self, out: &mut W) -> Result<()> {
        self.close(out, b"}")
    }
}
