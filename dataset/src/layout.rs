//! What each of a sheet's columns is for, and what a row says through them.

use std::collections::HashMap;

use covey_proto::{Ending, Field, Invalid, Schema, require};

use crate::names::Role;
use crate::sheet::{Column, Sheet};

type Observation = Vec<Vec<u8>>;

/// A sheet's columns, sorted by what they are for.
pub struct Layout<'a> {
    pub sheet: &'a Sheet,
    pub observation: Vec<(&'a Field, Vec<&'a Column>)>,
    /// Empty if what a step led to is the next row's observation.
    pub next_observation: Vec<(&'a Field, Vec<&'a Column>)>,
    /// The action, then the reward.
    pub step: [(Field, Vec<&'a Column>); 2],
    pub terminated: Option<&'a Column>,
    pub truncated: Option<&'a Column>,
    done: Option<&'a Column>,
    episode_start: Option<&'a Column>,
    step_number: Option<&'a Column>,
    labels: [Option<&'a Column>; 2],
    pub rows: usize,
    /// The observations have one more row, which the last step led to.
    pub has_final_row: bool,
}

impl<'a> Layout<'a> {
    pub fn of(sheet: &'a Sheet, schema: &'a Schema) -> Result<Self, Invalid> {
        let fields = |role| -> Result<Vec<_>, Invalid> {
            let is_only = schema.observation().len() == 1;
            schema.observation().iter().map(|field| Ok((field, sheet.columns_of(role, field, is_only)?))).collect()
        };
        let [action, reward, ..] = &schema.step_fields()[..] else { unreachable!("every schema has both") };
        let step = |role, field: &Field| Ok::<_, Invalid>((field.clone(), sheet.columns_of(role, field, true)?));
        let observation = fields(Role::Observation)?;
        let step = [step(Role::Action, action)?, step(Role::Reward, reward)?];
        let actions = step[0].1[0];
        let observed = observation[0].1[0].rows;
        let layout = Self {
            sheet,
            next_observation: if sheet.has(Role::NextObservation) {
                fields(Role::NextObservation)?
            } else {
                Vec::new()
            },
            terminated: sheet.scalar(Role::Terminated)?,
            truncated: sheet.scalar(Role::Truncated)?,
            done: sheet.scalar(Role::Done)?,
            episode_start: sheet.scalar(Role::EpisodeStart)?,
            step_number: sheet.scalar(Role::Step)?.filter(|column| column.rows == actions.rows),
            labels: [sheet.scalar(Role::Environment)?, sheet.scalar(Role::Episode)?]
                .map(|label| label.filter(|column| column.rows == actions.rows)),
            rows: actions.rows,
            has_final_row: observed.checked_sub(1) == Some(actions.rows),
            observation,
            step,
        };

        let ends = [layout.terminated, layout.truncated, layout.done, layout.episode_start];
        let per_step = layout
            .next_observation
            .iter()
            .map(|(_, columns)| columns)
            .chain(layout.step.iter().map(|(_, columns)| columns));
        let per_step = per_step.flatten().copied().chain(ends.into_iter().flatten()).map(|column| (column, 0));
        let seen = layout
            .observation
            .iter()
            .flat_map(|(_, columns)| columns)
            .map(|&column| (column, usize::from(layout.has_final_row)));
        for (column, more) in per_step.chain(seen) {
            require!(
                column.rows == actions.rows + more,
                "column {:?} has {} rows, but {:?} has {}",
                column.title,
                column.rows,
                actions.title,
                actions.rows
            );
        }
        let marks_episodes = ends.iter().chain([&layout.step_number, &layout.labels[1]]).any(Option::is_some);
        if !(marks_episodes || sheet.is_whole || layout.has_final_row) {
            tracing::warn!("no column says where episodes end, so none is taken to reach a terminal state");
        }
        Ok(layout)
    }

    /// The rows of each environment and episode, which a log of several environments interleaves.
    pub fn sequences(&self) -> Vec<Vec<usize>> {
        let mut places = HashMap::new();
        let mut sequences = Vec::<Vec<usize>>::new();
        let mut last_seen = [0; 2];
        for row in 0..self.rows {
            // A spreadsheet may name an episode on its first row only.
            for (label, seen) in self.labels.iter().zip(&mut last_seen) {
                *seen = label
                    .filter(|label| !label.is_blank(row))
                    .map_or(*seen, |label| self.sheet.number(label, row).to_bits());
            }
            let place = *places.entry(last_seen).or_insert(sequences.len());
            sequences.resize_with(places.len(), Vec::new);
            sequences[place].push(row);
        }
        sequences
    }

    pub fn observed(&self, fields: &[(&Field, Vec<&Column>)], row: usize) -> Result<Observation, Invalid> {
        fields.iter().map(|(field, columns)| self.sheet.row_of(field, columns, row)).collect()
    }

    pub fn is_only_an_observation(&self, row: usize) -> bool {
        self.next_observation.is_empty()
            && self.step.iter().flat_map(|(_, columns)| columns).all(|column| column.is_blank(row))
    }

    pub fn begins_again(&self, row: usize, next: usize) -> bool {
        let number = |column, row| self.sheet.number(column, row);
        self.episode_start.is_some_and(|column| number(column, next) != 0.0)
            || self
                .step_number
                .is_some_and(|column| !column.is_blank(next) && number(column, next) < number(column, row))
    }

    pub fn ending(&self, row: usize) -> Result<Ending, Invalid> {
        let flag = |column: Option<&Column>| match column.map(|column| (column, self.sheet.number(column, row))) {
            None | Some((_, 0.0)) => Ok(false),
            Some((_, 1.0)) => Ok(true),
            Some((column, other)) => {
                Err(self.sheet.bad_cell(row, column, format!("{other} is neither true (1) nor false (0)")))
            }
        };
        Ok(match [flag(self.terminated)?, flag(self.truncated)?, flag(self.done)?] {
            [true, ..] => Ending::Terminated,
            [_, false, true] if self.terminated.is_none() => Ending::Terminated,
            [_, true, _] | [_, _, true] => Ending::Truncated,
            _ => Ending::Continues,
        })
    }
}
