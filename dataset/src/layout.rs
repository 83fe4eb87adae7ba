//! What each of a sheet's columns is for, and what a row says through them.

use std::collections::HashMap;

use covey_proto::{Ending, Field, Invalid, Schema, require};

use crate::names::Role;
use crate::sheet::{Column, Sheet};

type Observation = Vec<Vec<u8>>;

/// A sheet's columns, sorted by what they are for.
pub struct Layout<'a> {
    pub sheet: &'a Sheet,
    pub observation: Vec<FieldColumns<'a>>,
    /// This is empty if what a step led to is the next row's observation.
    pub next_observation: Vec<FieldColumns<'a>>,
    /// An action mask that comes beside the observation, and the next one's, if the sheet has them.
    mask: Option<FieldColumns<'a>>,
    next_mask: Option<FieldColumns<'a>>,
    pub action: FieldColumns<'a>,
    pub reward: FieldColumns<'a>,
    pub terminated: Option<&'a Column>,
    pub truncated: Option<&'a Column>,
    done: Option<&'a Column>,
    episode_start: Option<&'a Column>,
    step_number: Option<&'a Column>,
    env_label: Option<&'a Column>,
    episode_label: Option<&'a Column>,
    pub rows: usize,
    /// Whether the observations have one more row, which the last step led to.
    pub has_final_row: bool,
}

/// A field, and the columns that hold its elements, in order. There is at least one.
pub struct FieldColumns<'a> {
    pub field: Field,
    pub columns: Vec<&'a Column>,
}

impl<'a> FieldColumns<'a> {
    fn find(sheet: &'a Sheet, role: Role, field: &Field, is_only: bool) -> Result<Self, Invalid> {
        Ok(Self { field: field.clone(), columns: sheet.columns_of(role, field, is_only)? })
    }
}

impl<'a> Layout<'a> {
    pub fn of(sheet: &'a Sheet, schema: &Schema) -> Result<Self, Invalid> {
        let observation_as = |role| -> Result<Vec<_>, Invalid> {
            let is_only = schema.observed().len() == 1;
            schema.observed().iter().map(|field| FieldColumns::find(sheet, role, field, is_only)).collect()
        };
        let [action, reward, ..] = &schema.step_fields()[..] else { unreachable!("every schema has both") };
        let observation = observation_as(Role::Observation)?;
        let mask_as = |role| {
            let field = schema.observation().get(schema.observed().len()).filter(|_| sheet.has(role));
            field.map(|field| FieldColumns::find(sheet, role, field, true)).transpose()
        };
        let action = FieldColumns { field: action.clone(), columns: sheet.action_columns(schema)? };
        let reward = FieldColumns::find(sheet, Role::Reward, reward, true)?;
        let next_observation =
            if sheet.has(Role::NextObservation) { observation_as(Role::NextObservation)? } else { Vec::new() };
        let rows = action.columns[0].rows;
        let has_final_row = observation[0].columns[0].rows.checked_sub(1) == Some(rows);
        let is_per_step = |column: &&Column| column.rows == rows;
        let layout = Self {
            sheet,
            observation,
            next_observation,
            mask: mask_as(Role::Mask)?,
            next_mask: mask_as(Role::NextMask)?,
            action,
            reward,
            terminated: sheet.scalar(Role::Terminated)?,
            truncated: sheet.scalar(Role::Truncated)?,
            done: sheet.scalar(Role::Done)?,
            episode_start: sheet.scalar(Role::EpisodeStart)?,
            step_number: sheet.scalar(Role::Step)?.filter(is_per_step),
            env_label: sheet.scalar(Role::Environment)?.filter(is_per_step),
            episode_label: sheet.scalar(Role::Episode)?.filter(is_per_step),
            rows,
            has_final_row,
        };
        layout.check_lengths()?;

        let marks_episodes =
            layout.flags().next().is_some() || layout.step_number.is_some() || layout.episode_label.is_some();
        if !(marks_episodes || sheet.is_whole || has_final_row) {
            tracing::warn!("no column says where episodes end, so none is taken to reach a terminal state");
        }
        Ok(layout)
    }

    /// The columns of flags that say where episodes end or begin.
    fn flags(&self) -> impl Iterator<Item = &'a Column> + use<'a> {
        [self.terminated, self.truncated, self.done, self.episode_start].into_iter().flatten()
    }

    fn check_lengths(&self) -> Result<(), Invalid> {
        let check = |column: &Column, expected_rows: usize| -> Result<(), Invalid> {
            require!(
                column.rows == expected_rows,
                "column {:?} has {} rows, but {:?} has {}",
                column.title,
                column.rows,
                self.action.columns[0].title,
                self.rows
            );
            Ok(())
        };
        let per_step = self.next_observation.iter().chain(&self.next_mask).chain([&self.action, &self.reward]);
        for column in per_step.flat_map(|field| &field.columns).copied().chain(self.flags()) {
            check(column, self.rows)?;
        }
        for column in self.observation.iter().chain(&self.mask).flat_map(|field| &field.columns) {
            check(column, self.rows + usize::from(self.has_final_row))?;
        }
        Ok(())
    }

    /// The rows of each environment and episode, which a log of several environments interleaves.
    pub fn sequences(&self) -> Vec<Vec<usize>> {
        let label_in = |column: Option<&Column>, row: usize| {
            column.filter(|column| !column.is_blank(row)).map(|column| self.sheet.number(column, row).to_bits())
        };
        let mut indices = HashMap::new();
        let mut sequences = Vec::<Vec<usize>>::new();
        let mut env = 0;
        let mut episode = 0;
        for row in 0..self.rows {
            // A spreadsheet may name an episode on its first row only.
            env = label_in(self.env_label, row).unwrap_or(env);
            episode = label_in(self.episode_label, row).unwrap_or(episode);
            let index = *indices.entry((env, episode)).or_insert(sequences.len());
            sequences.resize_with(indices.len(), Vec::new);
            sequences[index].push(row);
        }
        sequences
    }

    /// Reads a row of `fields`, which are those of the observation or of the next one.
    pub fn observation_in(&self, fields: &[FieldColumns<'_>], row: usize) -> Result<Observation, Invalid> {
        fields.iter().map(|FieldColumns { field, columns }| self.sheet.row_of(field, columns, row)).collect()
    }

    pub fn has_masks(&self) -> bool {
        self.mask.is_some()
    }

    /// The mask beside this row's observation, if the sheet has such masks.
    pub fn mask_in(&self, row: usize) -> Result<Option<Vec<u8>>, Invalid> {
        Ok(self.observation_in(self.mask.as_slice(), row)?.pop())
    }

    pub fn next_mask_in(&self, row: usize) -> Result<Option<Vec<u8>>, Invalid> {
        Ok(self.observation_in(self.next_mask.as_slice(), row)?.pop())
    }

    pub fn is_only_an_observation(&self, row: usize) -> bool {
        self.next_observation.is_empty()
            && self.action.columns.iter().chain(&self.reward.columns).all(|column| column.is_blank(row))
    }

    /// Whether `next`, the row after `row`, is marked as an episode's start or has a lower step number.
    pub fn begins_again(&self, row: usize, next: usize) -> bool {
        let number = |column, row| self.sheet.number(column, row);
        self.episode_start.is_some_and(|column| number(column, next) != 0.0)
            || self
                .step_number
                .is_some_and(|column| !column.is_blank(next) && number(column, next) < number(column, row))
    }

    pub fn ending(&self, row: usize) -> Result<Ending, Invalid> {
        let terminated = self.flag(self.terminated, row)?;
        let truncated = self.flag(self.truncated, row)?;
        let done = self.flag(self.done, row)?;
        // A `done` is a terminal state unless another column says otherwise.
        Ok(if terminated || (done && !truncated && self.terminated.is_none()) {
            Ending::Terminated
        } else if truncated || done {
            Ending::Truncated
        } else {
            Ending::Continues
        })
    }

    /// A column that is missing counts as false.
    fn flag(&self, column: Option<&Column>, row: usize) -> Result<bool, Invalid> {
        let Some(column) = column else { return Ok(false) };
        match self.sheet.number(column, row) {
            0.0 => Ok(false),
            1.0 => Ok(true),
            other => Err(self.sheet.bad_cell(row, column, format!("{other} is neither true (1) nor false (0)"))),
        }
    }
}
