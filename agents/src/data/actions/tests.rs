use super::*;
use crate::testing::random;

#[test]
fn each_dimension_is_scaled_by_its_own_bounds_and_back() {
    let space = ActionSpace::new(&Field::bounded("action", &[0.0, -2.0, 5.0], &[300.0, 2.0, 5.0])).unwrap();
    let column = space.column_of_normalized(&[0.0, 0.5, 0.3, -1.0, 1.0, -1.0]);
    assert_eq!(Dtype::Float32.to_f32(&column), [150.0, 1.0, 5.0, 0.0, 2.0, 5.0]);
    assert_eq!(space.inputs(&column), [0.0, 0.5, 0.0, -1.0, 1.0, 0.0]);
}

#[test]
fn random_actions_cover_the_whole_range() {
    let space = ActionSpace::new(&Field::bounded("action", &[0.0], &[300.0])).unwrap();
    let mut played = Dtype::Float32.to_f32(&space.random(1000, &mut random()));
    played.sort_by(f32::total_cmp);
    assert!((0.0..3.0).contains(&played[0]) && (297.0..=300.0).contains(&played[999]));
}

#[test]
fn discrete_actions_may_start_below_zero() {
    let space = ActionSpace::new(&Field { low: vec![-1.0], high: vec![1.0], ..Field::discrete("action", 3) }).unwrap();
    let column = space.column_of_indices([0, 2].into_iter());
    assert_eq!(Dtype::Int64.to_f32(&column), [-1.0, 1.0]);
    assert_eq!((space.size(), space.inputs(&column)), (3, vec![0.0, 2.0]));
}

fn dials(sizes: &[usize]) -> Field {
    let high = sizes.iter().map(|&size| size as f64 - 1.0).collect();
    Field { shape: vec![sizes.len()], low: vec![0.0; sizes.len()], high, ..Field::discrete("action", 1) }
}

fn masked(action: Field, entries: usize) -> ActionSpace {
    let schema = Schema::new(vec![Field::new("action_mask", Dtype::Bool, &[entries])], action, vec![]).unwrap();
    ActionSpace::of(&schema.with_mask("action_mask").unwrap()).unwrap()
}

#[test]
fn a_flattened_space_counts_with_the_last_choice_fastest_and_allows_what_every_choice_does() {
    let space = masked(dials(&[3, 2]), 5).flattened_up_to(6);
    let column = [2i64, 1, 1, 0].map(i64::to_le_bytes).concat();
    assert_eq!((space.size(), space.inputs(&column)), (6, vec![5.0, 2.0]));
    assert_eq!(space.column_of_indices([5, 2].into_iter()), column);
    assert_eq!(space.allowed(&[[1, 0, 1, 0, 1]], 1).unwrap(), [0.0, 1.0, 0.0, 0.0, 0.0, 1.0]);
    assert_eq!(masked(dials(&[3, 2]), 5).flattened_up_to(5).size(), 5);
}

#[test]
fn a_mixed_action_keeps_its_parts_order_and_networks_see_its_choices_first() {
    let parts = vec![
        Field::bounded("action.force", &[0.0], &[10.0]),
        Field::discrete("action.gear", 3),
        Field { dtype: Dtype::Int64, ..Field::bounded("action.crates", &[0.0], &[4.0]) },
        Field { low: vec![100.0], high: vec![f32::MAX.into()], ..Field::new("action.price", Dtype::Float32, &[]) },
    ];
    let schema = Schema::with_parts(vec![Field::discrete("x", 2)], parts, vec![]).unwrap();
    let space = ActionSpace::of(&schema).unwrap();
    let column = space.column_of_normalized(&[2.0, 0.5, 0.4, 7.0, 0.0, -3.0, -1.0, -7.0]);
    assert_eq!(Dtype::Float32.to_f32(&column), [7.5, 2.0, 3.0, 107.0, 0.0, 0.0, 0.0, 100.0]);
    assert_eq!(space.inputs(&column[..16]), [2.0, 0.5, 0.5, 7.0]);
    assert_eq!(space.remembered(&column[..16]), [0.0, 0.0, 1.0, 0.5, 0.5, 5.0]);
    assert!(space.is_mixed() && !space.is_bounded());
}

#[test]
fn a_random_action_is_any_that_the_newest_mask_allows() {
    let space = masked(dials(&[3, 2]), 5);
    let frames = [vec![0, 1, 0, 1, 0, 1, 0, 1, 0, 1]];
    let mut random = random();
    let drawn: std::collections::BTreeSet<_> = (0..100).map(|_| space.random_allowed(&frames, &mut random)).collect();
    assert_eq!(drawn.iter().map(|action| space.inputs(action)).collect::<Vec<_>>(), [[0.0, 1.0], [2.0, 1.0]]);
}
