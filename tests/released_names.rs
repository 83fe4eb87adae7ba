//! Programs that were written against a release still compile, with the names that have since been replaced.
#![allow(deprecated)]

use std::any::TypeId;

#[test]
fn a_released_name_is_the_same_type_as_its_successor() {
    assert_eq!(TypeId::of::<covey_agents::Archive>(), TypeId::of::<covey_agents::StateVisitor>());
    assert_eq!(TypeId::of::<covey_agents::Reading>(), TypeId::of::<covey_agents::Metrics>());
    assert_eq!(TypeId::of::<covey_agents::Report>(), TypeId::of::<covey_agents::DeviceMetrics>());
    assert_eq!(TypeId::of::<covey_agents::Unread>(), TypeId::of::<covey_agents::LazyWeights>());
    assert_eq!(TypeId::of::<covey_actor::GoalJudge>(), TypeId::of::<covey_actor::HindsightRewards>());
    assert_eq!(TypeId::of::<covey_learner::Opening>(), TypeId::of::<covey_learner::RunPlan>());
}
