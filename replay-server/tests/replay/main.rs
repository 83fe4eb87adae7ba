mod episodes;
mod fixture;
mod priorities;
mod rows;
mod service;
mod shards;
