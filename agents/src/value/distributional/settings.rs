//! What a critic predicts and how it is fitted. `presets/parts/returns.toml` says what each setting means.

use covey_kernels::Activation;
use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::fractions::FractionKind;
use super::{Risk, Support};
use crate::base::settings::{not_negative, positive};
use crate::data::AgentSpec;
use crate::value::critic_loss::Loss;

/// What a critic predicts: a number, or a distribution in one of several forms.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum HeadKind {
    Scalar,
    Categorical,
    Quantiles,
    NonCrossing,
    NonCrossingSoftplus,
    Spline,
    Implicit,
    Gaussian,
}

/// The settings of every distributional head but the categorical one.
#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Quantiles {
    pub count: usize,
    pub fractions: FractionKind,
    /// The threshold κ of the Huber loss in quantile regression.
    pub kappa: f32,
    pub sum_losses: bool,
    pub bins: usize,
    pub cosines: usize,
    pub embedding: Activation,
    pub proposal_rate_share: f32,
}

#[derive(Debug, Clone, Copy)]
pub struct HeadSettings {
    pub kind: HeadKind,
    pub loss: Loss,
    pub support: Support,
    pub quantiles: Quantiles,
    pub risk: Risk,
}

impl HeadSettings {
    /// The settings of free or implicit quantiles as DQN has them, for a critic with few settings of its own.
    pub fn of_quantiles(is_implicit: bool, count: usize, loss: Loss) -> Self {
        let kind = if is_implicit { HeadKind::Implicit } else { HeadKind::Quantiles };
        let quantiles = Quantiles {
            count,
            fractions: if is_implicit { FractionKind::Uniform } else { FractionKind::Fixed },
            kappa: 1.0,
            sum_losses: true,
            bins: 2,
            cosines: count,
            embedding: Activation::Relu,
            proposal_rate_share: 1.0,
        };
        Self { kind, loss, quantiles, support: Support::default(), risk: Risk::NEUTRAL }
    }

    pub fn is_scalar(&self) -> bool {
        self.kind == HeadKind::Scalar
    }

    /// N, the number of atoms in a distribution.
    pub fn atoms(&self) -> usize {
        match self.kind {
            HeadKind::Scalar => 1,
            HeadKind::Categorical => self.support.atoms,
            _ => self.quantiles.count,
        }
    }

    /// P, the number of outputs for one distribution or, under the implicit head, for one fraction.
    pub fn outputs(&self) -> usize {
        match self.kind {
            HeadKind::Scalar | HeadKind::Categorical | HeadKind::Quantiles => self.atoms(),
            HeadKind::NonCrossing | HeadKind::NonCrossingSoftplus => self.atoms() + 2,
            HeadKind::Spline => 3 * self.quantiles.bins + 1,
            HeadKind::Implicit => 1,
            HeadKind::Gaussian => 2,
        }
    }

    /// Whether the head can give a quantile at any fraction.
    pub fn is_continuous(&self) -> bool {
        [HeadKind::Spline, HeadKind::Implicit].contains(&self.kind)
    }

    /// Whether the head is trained at fractions all over [0, 1].
    pub fn knows_every_fraction(&self) -> bool {
        self.is_continuous() && self.quantiles.fractions != FractionKind::Fixed && !self.needs_sorting()
    }

    pub fn learns_fractions(&self) -> bool {
        self.is_continuous() && self.quantiles.fractions == FractionKind::Learned
    }

    /// Whether outputs are sorted before use, because nothing ties an output to its fraction.
    pub fn needs_sorting(&self) -> bool {
        [HeadKind::Quantiles, HeadKind::Implicit].contains(&self.kind) && self.loss != Loss::Quantile
    }

    /// Refuses an ensemble that would not fit in memory. `distributions` is the number that each member gives.
    pub fn check_size(&self, spec: &AgentSpec, members: usize, distributions: usize) -> Result<(), Invalid> {
        match self.kind {
            HeadKind::Implicit => spec.check_size(members, distributions.max(self.quantiles.cosines), self.atoms()),
            HeadKind::Spline => spec.check_size(members, distributions.saturating_mul(self.outputs()), self.atoms()),
            _ => spec.check_size(members, distributions.saturating_mul(self.outputs().max(self.atoms())), 1),
        }
    }

    pub fn check(&self) -> Result<(), Invalid> {
        let Quantiles { count, fractions, kappa, bins, cosines, proposal_rate_share, .. } = self.quantiles;
        self.support.check()?;
        self.risk.check()?;
        for (key, value, most) in [("count", count, 1024), ("bins", bins, 256), ("cosines", cosines, 1024)] {
            require!((2..=most).contains(&value), "quantiles.{key} is {value}; it must be 2 to {most}");
        }
        not_negative("quantiles.kappa", kappa)?;
        positive("quantiles.proposal_rate_share", proposal_rate_share)?;

        let fits = match self.kind {
            HeadKind::Scalar => self.loss.is_scalar(),
            HeadKind::Categorical => matches!(self.loss, Loss::CrossEntropy | Loss::Cramer),
            HeadKind::Gaussian => {
                matches!(self.loss, Loss::Quantile | Loss::Cramer | Loss::Wasserstein | Loss::Gaussian)
            }
            _ => matches!(self.loss, Loss::Quantile | Loss::Cramer | Loss::Wasserstein),
        };
        let losses = match self.kind {
            HeadKind::Scalar => "one for numbers, such as \"squared\"",
            HeadKind::Categorical => "\"cross-entropy\" or \"cramer\"",
            _ => "\"quantile\", \"cramer\" or \"wasserstein\" or, under head = \"gaussian\", \"gaussian\"",
        };
        require!(fits, "the loss does not fit what the head predicts; with this head, set loss to {losses}");
        let takes_fractions = self.is_continuous() || [HeadKind::Scalar, HeadKind::Categorical].contains(&self.kind);
        require!(
            takes_fractions || fractions == FractionKind::Fixed,
            "this head has its quantiles at fixed fractions; set quantiles.fractions = \"fixed\", or use head = \
             \"implicit\" or \"spline\""
        );
        require!(
            self.loss != Loss::Wasserstein || [FractionKind::Fixed, FractionKind::Uniform].contains(&fractions),
            "loss = \"wasserstein\" pairs atoms of equal weight; set quantiles.fractions = \"fixed\" or \"uniform\""
        );
        require!(
            !self.is_scalar() || self.risk.is_neutral(),
            "a risk measure needs a distribution of returns; choose a head other than \"scalar\", and a loss for it"
        );
        Ok(())
    }
}
