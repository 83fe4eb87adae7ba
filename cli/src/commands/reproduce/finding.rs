//! What an experiment found: a claim, the arms that test it, and the effect between them.

use super::verdict::{Effect, Needs, Verdict};

/// One method's results on one measure.
#[derive(Clone)]
pub struct Arm {
    pub name: &'static str,
    pub measure: &'static str,
    /// There is one value for each seed.
    pub values: Vec<f64>,
    pub departures: Vec<Departure>,
}

/// A setting that is not the preset's, and so not the paper's.
#[derive(Clone, PartialEq)]
pub struct Departure {
    pub key: String,
    pub value: toml::Value,
    pub preset: toml::Value,
}

pub struct Finding {
    pub claim: &'static str,
    pub arm: Arm,
    /// With a control, the effect is the arm's value less the control's. Without one, it is the arm's value.
    pub control: Option<Arm>,
    pub needs: Needs,
}

impl Finding {
    /// A claim about the difference between two arms. It is taken seed by seed, since a seed gives both arms the same
    /// episodes to start from.
    pub fn of_difference(claim: &'static str, arm: &Arm, control: &Arm, needs: Needs) -> Self {
        Self { claim, arm: arm.clone(), control: Some(control.clone()), needs }
    }

    /// A claim about one arm, on a task whose true answer is known.
    pub fn of_value(claim: &'static str, arm: &Arm, needs: Needs) -> Self {
        Self { claim, arm: arm.clone(), control: None, needs }
    }

    pub fn arms(&self) -> impl Iterator<Item = &Arm> {
        std::iter::once(&self.arm).chain(&self.control)
    }

    pub fn effect(&self) -> Effect {
        let Some(control) = &self.control else { return Effect::of(&self.arm.values) };
        let pairs = self.arm.values.iter().zip(&control.values);
        Effect::of(&pairs.map(|(value, control_value)| value - control_value).collect::<Vec<_>>())
    }

    pub fn verdict(&self) -> Verdict {
        self.effect().verdict(self.needs)
    }
}
