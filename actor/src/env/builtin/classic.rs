//! Gymnasium's classic control tasks. They have Gymnasium's dynamics, but a seed gives other starting states than it
//! does there.

pub mod acrobot;
pub mod cart_pole;
pub mod mountain_car;
pub mod pendulum;
