//! The flasher's procedures against simulated modules.

mod comparing;
mod dialects;
mod elmbio;
mod fleets;
mod inspecting;
mod maintaining;
mod moving;
mod neighbours;
mod nikhef;
mod odd_replies;
mod probing;
mod rack;
mod restoring;
mod results;
mod signed;
mod slow_bus;
mod supplies;
mod talker;
mod trials;
mod updating;
mod variants;
