//! The text form of a workload: `a ID SIZE ALIGNMENT KIND [ACCESS]` allocates, `f ID` frees and
//! `n` starts a frame.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};

use super::{Hint, Op, Workload};

pub fn parse(text: &str) -> Result<Workload> {
    let (mut workload, mut slots) = (Workload::default(), HashMap::new());
    for (index, line) in text.lines().enumerate() {
        add(line, &mut workload, &mut slots)
            .with_context(|| format!("line {}, {line:?}", index + 1))?;
    }
    ensure!(workload.operations() > 0, "there are no operations");
    Ok(workload)
}

fn add(line: &str, workload: &mut Workload, slots: &mut HashMap<u64, u32>) -> Result<()> {
    let mut words = line.split_ascii_whitespace();
    let action = words.next();
    let mut number = || anyhow::Ok(words.next().context("a number is missing")?.parse::<u64>()?);
    match action {
        None => {}
        Some("n") => workload.start_frame(),
        Some("f") => workload.free(slots.remove(&number()?).context("this id is not live")?),
        Some("a") => {
            let (id, size, alignment) = (number()?, number()?, number()?);
            ensure!(size > 0, "the size must be at least 1");
            ensure!(workload.live_bytes.saturating_add(size) < 1 << 60, "too many bytes are live");
            ensure!(alignment.is_power_of_two(), "the alignment must be a power of two");
            let op = match words.next() {
                Some("b") => Op::buffer(size, alignment),
                Some("i") => Op::image(size, alignment),
                _ => bail!("the kind must be b or i"),
            };
            let op = op.hint(match words.next() {
                None | Some("d") => Hint::None,
                Some("u") => Hint::Upload,
                Some("r") => Hint::Readback,
                _ => bail!("the access must be d, u or r"),
            });
            ensure!(slots.insert(id, workload.allocate(op)).is_none(), "this id is already live");
        }
        Some(_) => bail!("an operation starts with a, f or n"),
    }
    ensure!(words.next().is_none(), "there are too many fields");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workload::Action;

    #[test]
    fn sparse_ids_become_reused_slots() {
        let workload = parse("a 900 100 16 b\na 7 4096 4096 i\n\nf 900\na 55 10 1 b\n").unwrap();
        let expected = [
            Op::buffer(100, 16),
            Op { slot: 1, ..Op::image(4096, 4096) },
            Op { action: Action::Free, ..Op::buffer(100, 16) },
            Op::buffer(10, 1),
        ];
        assert_eq!(workload.ops, expected);
        assert_eq!((workload.slots(), workload.peak_bytes, workload.live_bytes), (2, 4196, 4106));
    }

    #[test]
    fn a_recording_has_accesses_and_frames_that_are_no_operations() {
        let workload = parse("n\na 0 1 1 b d\na 1 2 1 b u\nn\na 2 4 1 i r\nf 1\n").unwrap();
        let hints = [0, 1, 2].map(|slot| workload.request(slot).hint);
        assert_eq!(hints, [Hint::None, Hint::Upload, Hint::Readback]);
        assert_eq!((workload.ops[3].action, workload.ops[3].size), (Action::Frame, 2));
        assert_eq!((workload.operations(), workload.live_series()), (4, vec![1, 3, 7, 5]));
        assert!(parse("n\n").is_err());
    }

    #[test]
    fn a_bad_line_is_named_with_its_cause() {
        for (line, cause) in [
            ("f 2", "not live"),
            ("a 1 8 8 b", "already live"),
            ("a 2 0 8 b", "at least 1"),
            ("a 2 18446744073709551615 8 b", "too many bytes"),
            ("a 2 8 12 b", "power of two"),
            ("a 2 8 8 x", "b or i"),
            ("a 2 8", "missing"),
            ("a 2 -8 8 b", "invalid digit"),
            ("f 1 1", "too many fields"),
            ("free 1", "a, f or n"),
            ("a 2 8 8 b x", "d, u or r"),
            ("n 1", "too many fields"),
        ] {
            let error = format!("{:#}", parse(&format!("a 1 8 8 b\n{line}")).unwrap_err());
            assert!(error.starts_with("line 2") && error.contains(cause), "{error}");
        }
    }
}
