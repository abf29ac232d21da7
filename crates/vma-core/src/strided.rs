//! The host's side of a transfer: an array with any strides, seen as its bytes in C order.
//!
//! Any range of those bytes can be copied by itself, so no array is ever packed whole. A slice is
//! an array with no axes.

use std::marker::PhantomData;
use std::ops::Range;

use smallvec::SmallVec;

/// A block of so many items is copied in any order, since it stays in the cache.
const TILE: usize = 1024;

/// Borrowed bytes that need not lie side by side. For the Python package.
#[derive(Clone, Copy, Debug)]
#[doc(hidden)]
pub struct Strided<'a> {
    first: *mut u8,
    item: usize,
    /// The length and the stride of each, outermost first.
    axes: &'a [(usize, isize)],
    /// The part that this stands for.
    start: usize,
    len: usize,
    bytes: PhantomData<&'a [u8]>,
}

// SAFETY: it is a borrow of plain bytes. Whoever writes through it answers for that.
unsafe impl Send for Strided<'_> {}
// SAFETY: as above.
unsafe impl Sync for Strided<'_> {}

#[derive(Clone, Copy)]
struct Axis {
    len: usize,
    stride: isize,
    /// The stride once it is packed.
    step: usize,
}

type Axes = SmallVec<[Axis; 6]>;

impl<'a> Strided<'a> {
    /// # Safety
    ///
    /// Each item must be readable for `'a`, and writable too if this is the target of a read. Their
    /// total size must fit a `usize`.
    pub unsafe fn new(first: *mut u8, item: usize, axes: &'a [(usize, isize)]) -> Self {
        let len = axes.iter().fold(item, |size, axis| size.wrapping_mul(axis.0));
        Self { first, item, axes, start: 0, len, bytes: PhantomData }
    }

    /// A slice, to be read from.
    pub fn of(bytes: &'a [u8]) -> Self {
        // SAFETY: it is one item, which is never a read's target.
        unsafe { Self::new(bytes.as_ptr().cast_mut(), bytes.len(), &[]) }
    }

    pub(crate) fn of_mut(bytes: &'a mut [u8]) -> Self {
        // SAFETY: it is one writable item.
        unsafe { Self::new(bytes.as_mut_ptr(), bytes.len(), &[]) }
    }

    /// The number of its bytes.
    pub fn size(&self) -> u64 {
        self.len as u64
    }

    pub(crate) fn slice(self, range: Range<u64>) -> Self {
        assert!(range.start <= range.end && range.end <= self.size());
        let (start, end) = (range.start as usize, range.end as usize);
        Self { start: self.start + start, len: end - start, ..self }
    }

    /// Whether any of it may lie in so many bytes from `address`.
    pub(crate) fn may_overlap(&self, address: *const u8, size: usize) -> bool {
        let (mut low, mut high) = (self.first.addr(), self.first.addr() + self.item);
        if self.axes.is_empty() {
            (low, high) = (low + self.start, low + self.start + self.len);
        }
        for &(len, stride) in self.axes {
            let reach = stride.wrapping_mul(len.saturating_sub(1) as isize);
            low = low.wrapping_add_signed(reach.min(0));
            high = high.wrapping_add_signed(reach.max(0));
        }
        low < address.addr() + size && address.addr() < high
    }

    /// Its first byte, if the others follow in order.
    pub(crate) fn packed(&self) -> Option<*const u8> {
        self.merged().1.is_empty().then(|| self.first.wrapping_add(self.start).cast_const())
    }

    /// Packs it into the start of `target`.
    pub(crate) fn copy_to_slice(&self, target: &mut [u8]) {
        // SAFETY: the slice has just been found long enough.
        unsafe { self.copy_to(target[..self.len].as_mut_ptr()) }
    }

    /// # Safety
    ///
    /// `packed` has room for it. The two may overlap.
    pub(crate) unsafe fn copy_to(&self, packed: *mut u8) {
        // SAFETY: the caller's promise, and a temporary overlaps nothing.
        unsafe {
            if !self.axes.is_empty() && self.may_overlap(packed, self.len) {
                let mut apart = vec![0; self.len];
                self.copy::<true>(apart.as_mut_ptr());
                return packed.copy_from(apart.as_ptr(), self.len);
            }
            self.copy::<true>(packed)
        }
    }

    /// # Safety
    ///
    /// It is writable, and `packed` has as many bytes. The two may overlap.
    pub(crate) unsafe fn copy_from(&self, packed: *const u8) {
        // SAFETY: as in `copy_to`. Unpacking does not write to `packed`.
        unsafe {
            if !self.axes.is_empty() && self.may_overlap(packed, self.len) {
                let mut apart = std::slice::from_raw_parts(packed, self.len).to_vec();
                return self.copy::<false>(apart.as_mut_ptr());
            }
            self.copy::<false>(packed.cast_mut())
        }
    }

    /// The same array with the largest items and the fewest axes.
    fn merged(&self) -> (usize, Axes) {
        let (mut item, mut step, mut axes) = (self.item, self.item, Axes::new());
        for &(len, stride) in self.axes.iter().rev().filter(|axis| axis.0 != 1) {
            match axes.last_mut() {
                None if stride == item as isize => item *= len,
                Some(inner) if inner.stride.wrapping_mul(inner.len as isize) == stride => {
                    inner.len *= len
                }
                _ => axes.push(Axis { len, stride, step }),
            }
            step *= len;
        }
        axes.reverse();
        (item, axes)
    }

    unsafe fn copy<const PACKS: bool>(&self, packed: *mut u8) {
        if self.len > 0 {
            let ((item, axes), range) = (self.merged(), self.start..self.start + self.len);
            // SAFETY: the caller's promise, and `slice` keeps the range within the array.
            unsafe { copy_range::<PACKS>(self.first, item, &axes, range, packed) }
        }
    }
}

#[inline(always)]
unsafe fn copy_bytes<const PACKS: bool>(spread: *mut u8, packed: *mut u8, size: usize) {
    // SAFETY: the caller has both ranges.
    unsafe { if PACKS { packed.copy_from(spread, size) } else { packed.copy_to(spread, size) } }
}

/// Copies a range of an array's bytes, as whole blocks and what is left at each end.
unsafe fn copy_range<const PACKS: bool>(
    first: *mut u8,
    item: usize,
    axes: &[Axis],
    range: Range<usize>,
    packed: *mut u8,
) {
    // SAFETY: every index is within its axis, and `packed` has room for the range.
    unsafe {
        let Some((&outer, inner)) = axes.split_first() else {
            return copy_bytes::<PACKS>(first.add(range.start), packed, range.len());
        };
        let mut at = range.start;
        while at < range.end {
            let (index, within, left) = (at / outer.step, at % outer.step, range.end - at);
            let first = first.offset(index as isize * outer.stride);
            let packed = packed.add(at - range.start);
            if within == 0 && left >= outer.step {
                let mut block = Axes::from_slice(axes);
                block[0].len = left / outer.step;
                at += left - left % outer.step;
                copy_block::<PACKS>(first, item, &mut block, packed);
            } else {
                let size = left.min(outer.step - within);
                at += size;
                copy_range::<PACKS>(first, item, inner, within..within + size, packed);
            }
        }
    }
}

/// Where the two sides run along different axes, halving keeps both in the cache.
unsafe fn copy_block<const PACKS: bool>(
    first: *mut u8,
    item: usize,
    axes: &mut [Axis],
    packed: *mut u8,
) {
    let longest = (0..axes.len()).max_by_key(|&index| axes[index].len).unwrap_or(0);
    let are_alike = axes.is_sorted_by_key(|axis| std::cmp::Reverse(axis.stride.unsigned_abs()))
        && axes[axes.len() - 1].len >= 8;
    // SAFETY: the halves make up the block, which the caller has.
    unsafe {
        if are_alike || axes.iter().map(|axis| axis.len).product::<usize>() <= TILE {
            let mut order = Axes::from_slice(axes);
            if axes[axes.len() - 1].len < 8 {
                order.swap(longest, axes.len() - 1);
            }
            return match item {
                1 => copy_items::<PACKS, 1>(first, item, &order, packed),
                2 => copy_items::<PACKS, 2>(first, item, &order, packed),
                4 => copy_items::<PACKS, 4>(first, item, &order, packed),
                8 => copy_items::<PACKS, 8>(first, item, &order, packed),
                _ => copy_items::<PACKS, 0>(first, item, &order, packed),
            };
        }
        let Axis { len, stride, step } = axes[longest];
        let half = len / 2;
        axes[longest].len = half;
        copy_block::<PACKS>(first, item, axes, packed);
        axes[longest].len = len - half;
        let rest = first.offset(half as isize * stride);
        copy_block::<PACKS>(rest, item, axes, packed.add(half * step));
        axes[longest].len = len;
    }
}

/// `SIZE` is the item's where that is worth a loop of its own, and else 0.
unsafe fn copy_items<const PACKS: bool, const SIZE: usize>(
    mut spread: *mut u8,
    item: usize,
    axes: &[Axis],
    mut packed: *mut u8,
) {
    let Some((&Axis { len, stride, step }, inner)) = axes.split_first() else { return };
    for _ in 0..len {
        // SAFETY: the caller has each item of the block.
        unsafe {
            match inner.is_empty() {
                true => copy_bytes::<PACKS>(spread, packed, if SIZE > 0 { SIZE } else { item }),
                false => copy_items::<PACKS, SIZE>(spread, item, inner, packed),
            }
        }
        (spread, packed) = (spread.wrapping_offset(stride), packed.wrapping_add(step));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn any_range_of_any_array_is_copied_in_c_order_both_ways(
            item in 1..10usize,
            sides in prop::collection::vec((1..20usize, 1..3isize, any::<bool>(), any::<u8>()), 0..4),
            ends in any::<[prop::sample::Index; 2]>(),
        ) {
            // Each axis skips and is reversed at random, and they lie in a random order.
            let (mut axes, mut size, mut first) = (vec![(0, 0); sides.len()], item, 0);
            let mut order = Vec::from_iter(0..sides.len());
            order.sort_by_key(|&index| sides[index].3);
            for index in order {
                let (len, skip, is_reversed, _) = sides[index];
                let stride = size as isize * skip;
                axes[index] = (len, if is_reversed { -stride } else { stride });
                first += if is_reversed { stride * (len as isize - 1) } else { 0 };
                size = stride as usize * len;
            }
            let mut places = vec![first];
            for &(len, stride) in axes.iter().chain([&(item, 1)]) {
                let along = |at: isize| (0..len as isize).map(move |index| at + index * stride);
                places = places.into_iter().flat_map(along).collect();
            }
            let [a, b] = ends.map(|end| end.index(places.len() + 1));
            let places = &places[a.min(b)..a.max(b)];
            let mut memory = Vec::from_iter((0..size).map(|at| (at % 251) as u8));
            let (mut expected, mut packed) = (memory.clone(), vec![0; places.len()]);
            // SAFETY: the axes were laid out within the memory.
            let array = unsafe { Strided::new(memory.as_mut_ptr().offset(first), item, &axes) };
            let part = array.slice(a.min(b) as u64..a.max(b) as u64);

            part.copy_to_slice(&mut packed);
            prop_assert!(places.iter().map(|&at| expected[at as usize]).eq(packed.iter().copied()));
            packed.iter_mut().for_each(|byte| *byte = !*byte);
            places.iter().for_each(|&at| expected[at as usize] ^= 0xff);
            // SAFETY: as above.
            unsafe { part.copy_from(packed.as_ptr()) };
            prop_assert!(memory == expected);
        }
    }
}
