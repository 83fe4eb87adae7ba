//! Which methods fit an action space, and what a user is told of one that does not.

use covey_proto::Invalid;

use super::Preset;
use crate::agent::Family;
use crate::data::ActionSpace;

impl Preset {
    /// Why this method cannot play these actions, if it cannot.
    fn misfit(&self, actions: &ActionSpace) -> Option<String> {
        let family = self.family;
        let kind = actions.kind();
        if family.is_on_policy {
            None
        } else if actions.is_mixed() {
            Some(format!("needs {} actions, but this environment's mix choices with amounts", family.actions[0]))
        } else if !family.actions.contains(&kind) {
            Some(format!("needs {} actions, but this environment's are {kind}", family.actions[0]))
        } else if !actions.is_bounded() {
            let remedy = "give those that they really have with action_bounds = [LOW, HIGH], or in `spaces`";
            Some(format!("needs bounds on its actions, and this environment's are as good as unbounded; {remedy}"))
        } else if actions.branches().len() > 1 && actions.combinations() > Family::MAX_FLATTENED && !family.has_branches
        {
            let max = Family::MAX_FLATTENED;
            Some(format!("values every combination of an action's choices, and this environment has over {max}"))
        } else {
            None
        }
    }

    pub(super) fn check_fits(&self, actions: &ActionSpace, has_memory: bool) -> Result<(), Invalid> {
        let Some(misfit) = self.misfit(actions) else { return Ok(()) };
        let fitting = names(|other| other.misfit(actions).is_none() && (other.family.has_memory || !has_memory));
        Err(Invalid(format!("{} {misfit}; try {fitting}", self.name)))
    }

    pub(super) fn check_has_memory(&self) -> Result<(), Invalid> {
        if self.family.has_memory {
            return Ok(());
        }
        let fitting = names(|other| other.family.has_memory);
        Err(Invalid(format!("{} cannot have memory; give it a frame_stack, or try {fitting}", self.name)))
    }
}

fn names(fits: impl Fn(&Preset) -> bool) -> String {
    Preset::all().filter(fits).map(|preset| preset.name).collect::<Vec<_>>().join(", ")
}
