//! The `Replay` gRPC service: a shard's named tables.

use std::collections::BTreeMap;
use std::sync::Arc;

use covey_proto::v1::replay_server::{Replay, ReplayServer};
use covey_proto::{Invalid, MAX_MESSAGE_BYTES, Segments, TableSpec, require, transport, v1};
use parking_lot::RwLock;
use tokio::net::TcpListener;
use tonic::{Request, Response, Status};

use crate::storage::Storage;

const MAX_TABLES: usize = 1024;

type Reply<T> = Result<Response<T>, Status>;

/// One shard. It starts with no tables and no settings.
#[derive(Default)]
pub struct ReplayService {
    tables: RwLock<BTreeMap<String, Arc<HeldTable>>>,
}

struct HeldTable {
    /// Outside the lock, so that checking one message holds up no other.
    spec: TableSpec,
    shard: usize,
    storage: RwLock<Storage>,
}

impl ReplayService {
    /// Answers calls on `listener` until the future is dropped.
    pub async fn serve(self: Arc<Self>, listener: TcpListener) -> Result<(), tonic::transport::Error> {
        let service = ReplayServer::from_arc(self).max_decoding_message_size(MAX_MESSAGE_BYTES);
        transport::server().serve_with_incoming(service, transport::incoming(listener)).await
    }

    fn table(&self, name: &str) -> Result<Arc<HeldTable>, Status> {
        let missing = || Status::not_found(format!("this shard has no table {:.256}", format!("{name:?}")));
        self.tables.read().get(name).cloned().ok_or_else(missing)
    }
}

#[tonic::async_trait]
impl Replay for ReplayService {
    async fn create_table(&self, request: Request<v1::CreateTableRequest>) -> Reply<v1::TableStats> {
        let v1::CreateTableRequest { spec, shard } = request.into_inner();
        let spec = TableSpec::try_from(&spec.ok_or_else(|| Invalid("the request has no spec".into()))?)?;
        let (name, shard) = (spec.name.clone(), shard as usize);
        require!(shard < spec.shards, "there is no shard {shard} in a table of {} shards", spec.shards);

        let mut tables = self.tables.write();
        if !tables.contains_key(&name) && tables.len() >= MAX_TABLES {
            return Err(Status::resource_exhausted(format!("this shard holds {MAX_TABLES} tables; drop one first")));
        }
        let table = tables.entry(name.clone()).or_insert_with(|| {
            tracing::debug!(table = ?name, shard, capacity = spec.shard_capacity(shard), "created a table");
            Arc::new(HeldTable { storage: RwLock::new(Storage::new(spec.clone(), shard)), spec: spec.clone(), shard })
        });
        if table.spec != spec {
            return Err(Status::already_exists(format!("table {name:?} exists with other settings")));
        }
        if table.shard != shard {
            let held = table.shard;
            return Err(Status::already_exists(format!(
                "this is already shard {held} of table {name:?}; list each shard once"
            )));
        }
        Ok(Response::new(table.storage.read().stats()))
    }

    async fn drop_table(&self, request: Request<v1::DropTableRequest>) -> Reply<v1::DropTableResponse> {
        // Bound to a name so that its memory is freed after the lock is released.
        let _table = self.tables.write().remove(&request.get_ref().table);
        Ok(Response::new(v1::DropTableResponse {}))
    }

    async fn get_stats(&self, request: Request<v1::GetStatsRequest>) -> Reply<v1::TableStats> {
        Ok(Response::new(self.table(&request.get_ref().table)?.storage.read().stats()))
    }

    async fn list_tables(&self, _: Request<v1::ListTablesRequest>) -> Reply<v1::ListTablesResponse> {
        let tables = self.tables.read().values().map(|table| table.storage.read().stats()).collect();
        Ok(Response::new(v1::ListTablesResponse { tables }))
    }

    async fn write(&self, request: Request<v1::WriteRequest>) -> Reply<v1::WriteResponse> {
        let v1::WriteRequest { table, writer, sequence, segments } = request.into_inner();
        let table = self.table(&table)?;
        require!(writer != 0, "writer is 0; give each process a random id");
        require!(sequence != 0, "sequence is 0; number a writer's messages from 1");
        let segments = Segments::check(&table.spec.schema, &segments.unwrap_or_default())?;
        let repeated = table.storage.write().write(writer, sequence, &segments);
        Ok(Response::new(v1::WriteResponse { repeated }))
    }

    async fn sample(&self, request: Request<v1::SampleRequest>) -> Reply<v1::SampleResponse> {
        let v1::SampleRequest { table, draws, seed } = request.into_inner();
        let table = self.table(&table)?;
        let storage = table.storage.read();
        if !storage.can_sample() && draws.iter().any(|draw| draw.rows > 0) {
            return Err(Status::failed_precondition("no row can be sampled yet"));
        }
        let columns = storage.sample(&draws, seed.unwrap_or_else(rand::random))?;
        Ok(Response::new(v1::SampleResponse { columns, stats: Some(storage.stats()) }))
    }

    async fn update_priorities(&self, request: Request<v1::UpdatePrioritiesRequest>) -> Reply<v1::TableStats> {
        let table = self.table(&request.get_ref().table)?;
        let mut storage = table.storage.write();
        storage.update_priorities(&request.get_ref().updates)?;
        Ok(Response::new(storage.stats()))
    }
}
