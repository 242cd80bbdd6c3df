mod answer;
mod budget;
mod error;
mod phrase;
mod source;
mod syntax;
