//! ripgrep's further ways to select files: by type, and by globs that ignore case.

use crate::base::{Error, Result};
use crate::text::glob::PathFilter;
use clap::{ArgMatches, Args, Command, FromArgMatches};
use ignore::types::{Types, TypesBuilder};

#[derive(Args)]
#[command(next_help_heading = "Filters")]
struct TypeFlags {
    /// As -g, in any case
    #[arg(long, value_name = "GLOB")]
    iglob: Vec<String>,
    /// Only files of one of ripgrep's types, such as py, config or log
    #[arg(short = 't', long = "type", value_name = "TYPE")]
    selected: Vec<String>,
    /// Leave out files of this type
    #[arg(short = 'T', long = "type-not", value_name = "TYPE")]
    negated: Vec<String>,
}

struct TypeChoice {
    /// Its place on the command line.
    index: usize,
    name: String,
    is_selected: bool,
}

/// The last type that fits a file decides, so this keeps the order that [`TypeFlags`] loses.
pub struct TypeArgs {
    any_case: Vec<String>,
    choices: Vec<TypeChoice>,
}

impl TypeArgs {
    /// The filter for these flags together with `globs`.
    pub fn filter(&self, globs: &[String]) -> Result<PathFilter> {
        let types = if self.choices.is_empty() { None } else { Some(self.types()?) };
        PathFilter::from_globs_and_types(globs, &self.any_case, types)
    }

    fn types(&self) -> Result<Types> {
        let mut builder = TypesBuilder::new();
        builder.add_defaults();
        for TypeChoice { name, is_selected, .. } in &self.choices {
            if *is_selected {
                builder.select(name)
            } else {
                builder.negate(name)
            };
        }
        builder.build().map_err(|error| {
            let definitions = builder.definitions();
            let known: Vec<_> = definitions.iter().map(|definition| definition.name()).collect();
            Error::Usage(format!("{error}; the types are all, {}", known.join(", ")))
        })
    }
}

impl FromArgMatches for TypeArgs {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let TypeFlags { iglob, selected, negated } = TypeFlags::from_arg_matches(matches)?;
        let mut choices = Vec::new();
        for (id, names, is_selected) in [("selected", selected, true), ("negated", negated, false)] {
            for (index, name) in matches.indices_of(id).into_iter().flatten().zip(names) {
                choices.push(TypeChoice { index, name, is_selected });
            }
        }
        choices.sort_by_key(|choice| choice.index);
        Ok(Self { any_case: iglob, choices })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}

impl Args for TypeArgs {
    fn augment_args(command: Command) -> Command {
        TypeFlags::augment_args(command)
    }

    fn augment_args_for_update(command: Command) -> Command {
        TypeFlags::augment_args_for_update(command)
    }
}
