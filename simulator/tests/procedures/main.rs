//! The flasher's procedures against simulated modules.

mod catching;
mod comparing;
mod corruption;
mod dialects;
mod elmbio;
mod fleets;
mod inspecting;
mod maintaining;
mod moving;
mod neighbours;
mod new_boards;
mod nikhef;
mod nmt_states;
mod odd_replies;
mod probing;
mod rack;
mod restoring;
mod results;
mod signed;
mod sites;
mod slow_bus;
mod supplies;
mod talker;
mod trials;
mod updating;
mod variants;
