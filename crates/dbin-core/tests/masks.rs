//! Seeded properties of keys, masks and stripes.

use dbin_core::format::code::{CodeBlock, IndexEntry};
use dbin_core::format::keys::{Key, NULL_KEY, Position};
use dbin_core::format::stripe::{Extent, Stripe, StripeBuilder};
use dbin_core::mask::{Comparison, KeySet, Mask, RowSet, Selection, TidSet};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;

type Holds = fn(i64, i64) -> bool;

const COMPARISONS: [(Comparison, Holds); 6] = [
    (Comparison::Less, |a, b| a < b),
    (Comparison::AtMost, |a, b| a <= b),
    (Comparison::Equal, |a, b| a == b),
    (Comparison::AtLeast, |a, b| a >= b),
    (Comparison::Greater, |a, b| a > b),
    (Comparison::Unequal, |a, b| a != b),
];

/// Near 0, near the ends, or anywhere.
fn integer(random: &mut Random, spread: u32) -> i64 {
    let near = random.random_range(0..4);
    [i64::MIN + near, i64::MAX - near]
        .get(random.random_range(0..40))
        .copied()
        .unwrap_or(random.random::<i64>() >> spread)
}

fn members(set: &RowSet) -> Vec<usize> {
    let mut rows = Vec::new();
    set.for_each(|row| rows.push(row));
    rows
}

#[test]
fn floats_keep_the_order_of_sql() {
    let sorted = [f64::NEG_INFINITY, -1e300, -5e-324, 0.0, 5e-324, 1.0, f64::INFINITY, f64::NAN];
    assert!(sorted.map(|value| Position::of_float(value).key()).is_sorted_by(|a, b| NULL_KEY < *a && a < b));
    assert_eq!(
        [-0.0, -f64::NAN].map(|own| Position::of_float(own).key()),
        [0.0, f64::NAN].map(|own| Position::of_float(own).key())
    );
}

#[test]
fn keys_lose_no_value_that_passes() {
    let mut random = Random::seed_from_u64(1);
    for case in 0..20_000 {
        let (value, constant) = (integer(&mut random, 60), integer(&mut random, 60));
        let splitters = [-5, 0, 1, 6];
        let ranked =
            |own: i64| Position::of_rank(splitters.binary_search(&own), || (case % 2 == 0).then_some(own as u32));
        for (comparison, holds) in COMPARISONS {
            let passes = |position: &dyn Fn(i64) -> Position| {
                KeySet::compared(comparison, position(constant)).contains(position(value).key())
            };
            assert!(
                !holds(value, constant) || passes(&Position::of_integer) && passes(&ranked),
                "{value} {comparison:?} {constant}"
            );
            assert!(constant.unsigned_abs() > 8 || passes(&Position::of_integer) == holds(value, constant));
        }
    }
}

#[test]
fn a_stripe_selects_what_its_pages_do_or_asks_for_another_test() {
    let (mut random, mut selection, mut exact_stripes) = (Random::seed_from_u64(2), Selection::default(), 0);
    for case in 0..3_000 {
        let (rows, spread) = (random.random_range(0..200), [0, 30, 58][case % 3]);
        let key = |random: &mut Random| Position::of_integer(random.random::<i64>() >> spread);
        let keys: Vec<Key> =
            (0..rows).map(|_| if random.random_bool(0.1) { NULL_KEY } else { key(&mut random).key() }).collect();
        let tids: Vec<u64> =
            (0..rows).map(|_| random.random_range(0..900) << 16 | random.random_range(1..40)).collect();
        let headers: Vec<_> = tids.iter().map(|&tid| IndexEntry::without_code(tid).header).collect();
        let page = CodeBlock { keys: &keys, key_stride: rows, headers: &headers, norms: &[], scales: &[], codes: &[] };

        let count = [1, 3, 80][case / 3 % 3];
        let set = |_| {
            let near =
                keys.get(random.random_range(0..400)).map(|own| Position::of_integer((own ^ 1 << 63) as i64 ^ 1));
            KeySet::compared(
                COMPARISONS[if count > 3 { 2 } else { random.random_range(0..6) }].0,
                near.unwrap_or(key(&mut random)),
            )
        };
        let mut sets: Vec<KeySet> = (0..count).map(set).collect();
        sets.extend((case % 5 == 0).then(KeySet::null));
        let is_union = count > 3 || case % 2 == 0;
        let in_sets = |key| {
            if is_union { sets.iter().any(|set| set.contains(key)) } else { sets.iter().all(|set| set.contains(key)) }
        };
        let joined = if is_union { KeySet::union(sets.clone()) } else { KeySet::intersection(sets.clone()) };
        let mut found = TidSet::new(900, 20, 1 << 20);
        tids.iter().filter(|tid| *tid % 3 != 0).for_each(|&tid| found.insert(tid));
        let mask = Mask { keys: vec![(0, joined)], tids: Some(found) };
        let expected: Vec<usize> =
            (0..rows).filter(|&row| in_sets(keys[row]) && !tids[row].is_multiple_of(3)).collect();
        assert_eq!(members(selection.of_page(&mask, &page)), expected, "case {case}");

        let (mut builder, mut bytes) = (StripeBuilder::new(1), Vec::new());
        let size = builder.size_with(rows);
        builder.add(9, page);
        builder.finish(4, false, &mut bytes);
        assert_eq!(bytes.len(), size);
        let words: Vec<u64> = bytemuck::pod_collect_to_vec(&bytes);
        let stripe = Stripe::read(bytemuck::cast_slice(&words), 4, 1).unwrap();
        let (selected, needs_retest) = selection.of_stripe(&mask, &stripe);
        let mut selected = members(selected);
        selected.retain(|&row| !needs_retest || mask.passes(&page, row));
        exact_stripes += usize::from(!needs_retest);
        assert_eq!(selected, expected, "case {case}");
    }
    assert!(exact_stripes > 1_000);
}

#[test]
fn sets_of_rows_are_joined_and_cut_at_any_row() {
    let (mut random, mut selection) = (Random::seed_from_u64(3), Selection::default());
    let mask = Mask { keys: vec![(0, KeySet::not_null())], tids: None };
    for case in 0..1_000 {
        let (mut joined, mut passes) = (RowSet::default(), Vec::new());
        for _ in 0..random.random_range(0..5) {
            let (rows, share) = (random.random_range(0..100), [0.0, 0.1, 0.5, 1.0][random.random_range(0..4)]);
            let keys: Vec<Key> = (0..rows).map(|_| if random.random_bool(share) { 7 } else { NULL_KEY }).collect();
            let headers = vec![IndexEntry::without_code(1).header; rows];
            let page =
                CodeBlock { keys: &keys, key_stride: rows, headers: &headers, norms: &[], scales: &[], codes: &[] };
            joined.append(selection.of_page(&mask, &page));
            passes.extend(keys.iter().map(|&key| key != NULL_KEY));
        }
        let expected: Vec<usize> = (0..passes.len()).filter(|&row| passes[row]).collect();
        assert_eq!((joined.count(), members(&joined)), (expected.len(), expected), "case {case}");

        let start = random.random_range(0..=passes.len());
        let rows = start..start + random.random_range(0..150);
        let words: Vec<u32> = joined.words_of(rows.clone()).collect();
        assert_eq!(words.len(), rows.len().div_ceil(32));
        for bit in 0..32 * words.len() {
            let is_wanted = bit < rows.len() && passes.get(start + bit) == Some(&true);
            assert_eq!(words[bit / 32] >> (bit % 32) & 1 == 1, is_wanted, "case {case}");
        }
    }
}

#[test]
fn the_extents_of_stripes_are_where_they_were_written() {
    const BODY: usize = 8_144;
    let mut random = Random::seed_from_u64(4);
    for case in 0..300 {
        let (columns, page_rows, rows) = (case % 4, random.random_range(1..120), random.random_range(1..3_000));
        let (keys, headers) = (vec![7; columns * page_rows], vec![IndexEntry::without_code(1).header; page_rows]);
        let start = 8 * random.random_range(0..500);
        let (mut builder, mut bodies) = (StripeBuilder::new(columns), vec![vec![0; start]]);
        for page in vec![(); rows].chunks(page_rows) {
            let (body, headers) = (bodies.last_mut().unwrap(), &headers[..page.len()]);
            if builder.size_with(page.len()) > BODY - body.len() {
                builder.finish(4, true, body);
                bodies.push(Vec::new());
            }
            builder
                .add(9, CodeBlock { keys: &keys, key_stride: page_rows, headers, norms: &[], scales: &[], codes: &[] });
        }
        builder.finish(4, false, bodies.last_mut().unwrap());

        let extents: Vec<Extent> = Extent::all((rows, page_rows), columns, start, BODY).collect();
        assert_eq!(extents.len(), bodies.len(), "case {case}");
        for (extent, body) in extents.iter().zip(&bodies) {
            let words: Vec<u64> = bytemuck::pod_collect_to_vec(body);
            let stripe = Stripe::read(&bytemuck::cast_slice(&words)[extent.head().start..], 4, columns).unwrap();
            let bytes_of = |array: &[u32]| {
                let first = array.as_ptr().addr() - words.as_ptr().addr();
                first..first + size_of_val(array)
            };
            assert_eq!((extent.head().end, extent.tids()), (bytes_of(stripe.blocks).end, bytes_of(stripe.tids)));
            assert!((0..columns).all(|column| extent.short_keys(column) == bytes_of(stripe.short_keys(column))));
        }
    }
}
