//! What each of a sheet's columns is for, and what a row says through them.

use std::collections::HashMap;

use covey_proto::{Ending, Field, Invalid, Schema, require};

use crate::column::Column;
use crate::names::Role;
use crate::sheet::Sheet;

pub type Observation = Vec<Vec<u8>>;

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
        layout.flags().chain(layout.labels()).try_for_each(Column::check_usable)?;
        layout.check_lengths()?;
        Ok(layout)
    }

    /// Whether anything in the sheet says where episodes end.
    pub fn marks_episodes(&self) -> bool {
        let has_marks = self.flags().next().is_some() || self.step_number.is_some() || self.episode_label.is_some();
        has_marks || self.sheet.is_whole || self.has_final_row
    }

    /// Every column that is read.
    pub fn columns(&self) -> impl Iterator<Item = &'a Column> {
        self.per_step_columns().chain(self.observation_columns()).chain(self.labels())
    }

    /// The titles of the columns that are not read and look as if they said where episodes end.
    pub fn ignored_ends(&self) -> impl Iterator<Item = &'a str> {
        let is_read = |column: &Column| self.flags().any(|flag| std::ptr::eq(flag, column));
        let outranked = self.sheet.columns.iter().filter(move |column| column.name.is_an_end() && !is_read(column));
        outranked.map(|column| &column.title).chain(&self.sheet.ignored_ends).map(String::as_str)
    }

    fn per_step_columns(&self) -> impl Iterator<Item = &'a Column> {
        let fields = self.next_observation.iter().chain(&self.next_mask).chain([&self.action, &self.reward]);
        fields.flat_map(|field| &field.columns).copied().chain(self.flags())
    }

    fn observation_columns(&self) -> impl Iterator<Item = &'a Column> {
        self.observation.iter().chain(&self.mask).flat_map(|field| &field.columns).copied()
    }

    /// The columns that say which step, environment and episode a row is of.
    fn labels(&self) -> impl Iterator<Item = &'a Column> + use<'a> {
        [self.step_number, self.env_label, self.episode_label].into_iter().flatten()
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
        for column in self.per_step_columns() {
            check(column, self.rows)?;
        }
        for column in self.observation_columns() {
            check(column, self.rows + usize::from(self.has_final_row))?;
        }
        Ok(())
    }

    /// The rows of each environment and episode, which a log of several environments interleaves.
    pub fn sequences(&self) -> Vec<Vec<usize>> {
        let label_in = |column: Option<&Column>, row: usize| {
            column.filter(|column| !column.is_blank(row)).map(|column| column.bits(row))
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
        self.episode_start.is_some_and(|column| column.number(next) != 0.0)
            || self.step_number.is_some_and(|column| !column.is_blank(next) && column.number(next) < column.number(row))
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
        match column.number(row) {
            0.0 => Ok(false),
            1.0 => Ok(true),
            other => Err(self.sheet.bad_cell(row, column, format!("{other} is neither true (1) nor false (0)"))),
        }
    }
}
