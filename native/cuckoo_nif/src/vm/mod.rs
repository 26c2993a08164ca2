//! Safe wrappers for the parts of the NIF API where rustler's own would allocate, hash or
//! abort. All of this crate's `unsafe`.

#![allow(unsafe_code)]

pub(crate) mod entry;
mod env;
mod library;
pub(crate) mod resource;
mod term;

pub(crate) use env::{Env, zeroed_binary};
pub(crate) use term::{Constant, Elements, Term};
