mod disk;
mod episodes;
mod fixture;
mod limits;
mod priorities;
mod rows;
mod service;
mod shards;
