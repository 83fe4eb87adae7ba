//! How long the actors' turns spend on the network, and how much slack covers that.

use std::collections::VecDeque;

const REMEMBERED_TURNS: usize = 32;
/// Less than this is taken for a busy machine, and not for distance.
const MIN_TRANSIT_SECONDS: f64 = 0.01;
/// The actors hold half the slack at a time, and a lost packet can double the time that a turn takes.
const TRANSITS_COVERED: f64 = 4.0;

/// The time from an allowance to the actor's next report, in two parts.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Turn {
    pub stepping_seconds: f64,
    /// The rest: carrying the allowance, any parameters, the steps and the report.
    pub transit_seconds: f64,
}

impl Turn {
    pub fn transit_share(&self) -> f64 {
        self.transit_seconds / (self.transit_seconds + self.stepping_seconds)
    }

    /// The slack that keeps a learner busy over this distance, if it uses steps at this rate.
    pub fn covering_slack(&self, steps_per_second: f64) -> u64 {
        (TRANSITS_COVERED * self.transit_seconds * steps_per_second) as u64
    }
}

/// The latest turns of actors in other processes.
#[derive(Default)]
pub struct Distance(VecDeque<Turn>);

impl Distance {
    pub fn add(&mut self, turn: Turn) {
        self.0.push_front(turn);
        self.0.truncate(REMEMBERED_TURNS);
    }

    /// A typical turn, if the actors are distant. Its transit is the lower quartile, which no brief stall moves.
    pub fn typical_turn(&self) -> Option<Turn> {
        let mut transits: Vec<f64> = self.0.iter().map(|turn| turn.transit_seconds).collect();
        transits.sort_by(f64::total_cmp);
        let transit_seconds = *transits.get(transits.len() / 4)?;
        let stepping_seconds = self.0.iter().map(|turn| turn.stepping_seconds).sum::<f64>() / self.0.len() as f64;
        (transit_seconds >= MIN_TRANSIT_SECONDS).then_some(Turn { stepping_seconds, transit_seconds })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stalls_are_not_distance_but_a_steady_delay_is() {
        let mut distance = Distance::default();
        assert_eq!(distance.typical_turn(), None);
        for transit_seconds in [0.001, 3.0].repeat(16) {
            distance.add(Turn { stepping_seconds: 0.5, transit_seconds });
        }
        assert_eq!(distance.typical_turn(), None);
        for transit_seconds in [0.25, 0.25, 0.25, 0.75].repeat(8) {
            distance.add(Turn { stepping_seconds: 0.75, transit_seconds });
        }
        let turn = distance.typical_turn().unwrap();
        assert_eq!((turn.transit_share(), turn.covering_slack(200.0)), (0.25, 200));
    }
}
