//! Files in every ordinary form, faulty ones, and the ways out.

mod damage_is_named;
mod every_form_reads_alike;
mod guesses_are_told;
mod keys_stay_as_typed;
mod limits_hold;
mod results_are_drawn;
mod support;
mod workbooks_read_as_shown;
mod written_files_read_back;
