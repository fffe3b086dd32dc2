//! Commands about the installation and the machine.

pub mod doctor;
pub mod generate;
pub mod library_path;
