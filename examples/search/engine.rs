//! A tantivy index in memory, and the job queue through which documents reach it.

use std::sync::mpsc;

use axum::BoxError;
use serde::{Deserialize, Serialize};
use tantivy::collector::TopDocs;
use tantivy::query::QueryParser;
use tantivy::schema::{Field, STORED, Schema, TEXT, Value};
use tantivy::{Index, IndexReader, IndexWriter, ReloadPolicy, TantivyDocument, doc};
use tower_weir::{JobTicket, JobTracker};

#[derive(Deserialize, Serialize)]
pub struct Document {
    title: String,
    text: String,
}

#[derive(Clone)]
pub struct Engine {
    store: Store,
    jobs: JobTracker,
    /// It needs no bound of its own: the backlog layer keeps it short.
    queue: mpsc::Sender<(Vec<Document>, JobTicket)>,
}

#[derive(Clone)]
struct Store {
    reader: IndexReader,
    title: Field,
    text: Field,
}

impl Engine {
    /// Indexes `corpus`, and starts the thread that indexes later documents.
    pub fn start(corpus: Vec<Document>, jobs: JobTracker) -> tantivy::Result<Self> {
        let mut schema = Schema::builder();
        let title = schema.add_text_field("title", TEXT | STORED);
        let text = schema.add_text_field("text", TEXT | STORED);
        let index = Index::create_in_ram(schema.build());
        let reader = index.reader_builder().reload_policy(ReloadPolicy::Manual);
        let reader = reader.try_into()?;
        let store = Store {
            reader,
            title,
            text,
        };
        let mut writer = index.writer_with_num_threads(1, 20_000_000)?;
        store.add(&mut writer, corpus)?;

        let (queue, inbox) = mpsc::channel();
        let indexer = store.clone();
        std::thread::spawn(move || {
            for (documents, ticket) in inbox {
                if let Err(error) = indexer.add(&mut writer, documents) {
                    tracing::error!(%error, "indexing failed");
                }
                drop(ticket); // The job leaves the backlog.
            }
        });
        Ok(Self { store, jobs, queue })
    }

    /// Queues documents. Their ticket counts in the backlog until they are indexed.
    pub fn enqueue(&self, documents: Vec<Document>) -> Result<(), BoxError> {
        let size = |d: &Document| (size_of::<Document>() + d.title.len() + d.text.len()) as u64;
        let ticket = self.jobs.enqueue(documents.iter().map(size).sum());
        Ok(self.queue.send((documents, ticket))?)
    }

    /// The ten best matches. It blocks.
    pub fn search(&self, query: &str) -> tantivy::Result<Vec<Document>> {
        let Store {
            reader,
            title,
            text,
        } = &self.store;
        let searcher = reader.searcher();
        let parser = QueryParser::for_index(searcher.index(), vec![*title, *text]);
        let (query, _mistakes) = parser.parse_query_lenient(query);
        let best = searcher.search(&query, &TopDocs::with_limit(10).order_by_score())?;
        let load = |(_score, address)| {
            let stored: TantivyDocument = searcher.doc(address)?;
            let field = |field| stored.get_first(field).and_then(|value| value.as_str());
            Ok(Document {
                title: field(*title).unwrap_or_default().to_owned(),
                text: field(*text).unwrap_or_default().to_owned(),
            })
        };
        best.into_iter().map(load).collect()
    }
}

impl Store {
    fn add(&self, writer: &mut IndexWriter, documents: Vec<Document>) -> tantivy::Result<()> {
        for Document { title, text } in documents {
            writer.add_document(doc!(self.title => title, self.text => text))?;
        }
        writer.commit()?;
        self.reader.reload()
    }
}
