//! Seeded properties of keys, masks and stripes.

use dbin_core::format::code::{CodeBlock, IndexEntry};
use dbin_core::format::keys::{Key, NULL_KEY, Position};
use dbin_core::format::stripe::{Stripe, StripeBuilder};
use dbin_core::mask::{Comparison, KeySet, Mask, Selection, TidSet};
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
        let expected: Vec<u16> =
            (0..rows).filter(|&row| in_sets(keys[row]) && !tids[row].is_multiple_of(3)).map(|row| row as u16).collect();
        selection.of_page(&mask, &page);
        assert_eq!(selection.rows, expected, "case {case}");

        let (mut builder, mut bytes) = (StripeBuilder::new(1), Vec::new());
        let size = builder.size_with(rows);
        builder.add(9, page);
        builder.finish(4, false, &mut bytes);
        assert_eq!(bytes.len(), size);
        let words: Vec<u64> = bytemuck::pod_collect_to_vec(&bytes);
        if selection.of_stripe(&mask, &Stripe::read(bytemuck::cast_slice(&words), 4, 1).unwrap()) {
            selection.rows.retain(|&row| mask.passes(&page, row.into()));
        } else {
            exact_stripes += 1;
        }
        assert_eq!(selection.rows, expected, "case {case}");
    }
    assert!(exact_stripes > 1_000);
}
