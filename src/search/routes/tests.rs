use std::borrow::Cow;

use crate::search::{Engine, readings};

/// Each row is `METHOD target action indexes [body kind]`, with `-` for no index.
fn check(engine: Engine, table: &str) {
    for row in table.trim().lines() {
        let cells: Vec<_> = row.split_whitespace().collect();
        let (path, query) = cells[1].split_once('?').unwrap_or((cells[1], ""));
        let paths = readings(path);
        let route = engine.route(cells[0], &paths[0], Some(query));
        let indexes = if route.indexes.is_empty() {
            "-".to_owned()
        } else {
            route.indexes.join(",")
        };
        let body = route
            .body
            .map(|kind| format!("{kind:?}"))
            .unwrap_or_default();
        let kind = body.split(' ').next().unwrap();
        let found = format!("{:?} {indexes} {kind}", route.action);
        assert_eq!(found.trim(), cells[2..].join(" "), "{row}");
        assert_eq!(engine.action(cells[0], cells[1]), route.action, "{row}");
    }
}

#[test]
fn elasticsearch_and_opensearch_routes() {
    let table = "
        GET     /                               Other   -
        GET     /_cluster/health                Other   -
        GET     /_cluster/health/a              Other   a
        PUT     /_cluster/settings              Manage  -
        GET     /_cat/indices                   Other   *
        OPTIONS /a/_search                      Other   -
        POST    /_search                        Search  *
        post    //a/%5Fsearch/                  Search  a
        POST    /a/_search/template             Search  a
        POST    /a/_count                       Search  a
        POST    /a/_mget                        Search  a
        POST    /a/_eql/search                  Search  a
        POST    /a/_pit                         Search  a
        DELETE  /_pit                           Other   -
        POST    /_search/scroll?index=a         Search  *
        DELETE  /_search/scroll                 Other   -
        PUT     /_search/pipeline/p             Manage  -
        GET     /_search/pipeline/p             Other   -
        POST    /_query                         Search  *
        POST    /_plugins/_ppl                  Search  *
        HEAD    /a/_doc/1                       Search  a
        GET     /a/_source/1                    Search  a
        POST    /a/_doc                         Write   a
        PUT     /a/_doc/_search                 Write   a
        PUT     /a/_create/1                    Write   a
        POST    /_reindex                       Write   *
        POST    /a/_update/1                    Update  a
        POST    /a/_update_by_query             Update  a
        DELETE  /a/_doc/1                       Delete  a
        POST    /a/_delete_by_query             Delete  a
        POST    /_delete_by_query/t/_rethrottle Manage  -
        POST    /a/type/_search                 Search  a
        PUT     /a/type/1                       Write   a
        POST    /a/_doc/1/_update               Update  a
        PUT     /a/type/_mapping                Manage  a
        DELETE  /a                              Manage  a
        GET     /a/_mapping                     Other   a
        GET     /_refresh                       Manage  *
        PUT     /_data_stream/a                 Manage  a
        POST    /_bulk                          Write   *  ElasticBulk
        PUT     /a/_bulk                        Write   a  ElasticBulk
        POST    /a/_doc/_bulk                   Write   a  ElasticBulk
        GET     /_msearch                       Search  *  ElasticMultiSearch
        POST    /a/_msearch/template            Search  a  ElasticMultiSearch
        GET     /a/_msearch?source=x            Search  *  ElasticMultiSearchInUrl";
    check(Engine::Elasticsearch, table);
    check(Engine::OpenSearch, table);
}

#[test]
fn searches_and_writes_by_other_names() {
    let table = "
        POST   /_monitoring/bulk                        Write  .monitoring-* ElasticMonitoringBulk
        PUT    /_monitoring/kibana/bulk                 Write  .monitoring-* ElasticMonitoringBulk
        POST   /_plugins/geospatial/geojson/_upload     Write  *
        PUT    /_plugins/geospatial/geojson/_upload     Write  *
        POST   /_otlp/v1/metrics                        Write  *
        POST   /_prometheus/metrics/d/n/api/v1/write    Write  metrics-*
        POST   /_prometheus/api/v1/query_range          Search *
        GET    /_prometheus/a/api/v1/label/job/values   Search a
        GET    /_prometheus/a/api/v1/status/buildinfo   Other  a
        POST   /a/_search/point_in_time                 Search a";
    check(Engine::Elasticsearch, table);
    check(Engine::OpenSearch, table);
    check(
        Engine::OpenSearch,
        "POST /views/v/_search Search *\nPUT /views/v Manage -",
    );
    check(Engine::OpenSearch, "POST /views/_search Search views");
    check(Engine::Elasticsearch, "POST /views/type Write views");
}

#[test]
fn routes_that_only_look_like_searches_writes_or_changes() {
    check(
        Engine::OpenSearch,
        "
        POST   /a/ingestion/_pause                      Manage a
        POST   /a/ingestion/_resume                     Manage a
        GET    /a/ingestion/_state                      Other  a
        GET    /_search/point_in_time/_all              Other  -
        DELETE /_search/point_in_time/_all              Other  -
        GET    /_plugins/_asynchronous_search/stats     Other  -
        DELETE /_plugins/_asynchronous_search/id        Other  -
        DELETE /_eql/search/id                          Other  -
        DELETE /_sql/async/delete/id                    Other  -
        POST   /_query/async/id/stop                    Other  -
        POST   /_plugins/_sql/close                     Other  -
        POST   /_plugins/_ppl/_explain                  Other  -
        POST   /_plugins/_ml/models/_search             Other  -",
    );
}

#[test]
fn an_index_is_found_wherever_it_is_in_the_path() {
    check(
        Engine::Elasticsearch,
        "
        POST /_cat/count/a                          Other  a
        GET  /_cat/segment_replication/a            Other  a
        GET  /_list/indices/a                       Other  a
        GET  /_list/shards                          Other  *
        PUT  /_create_from/a/b                      Manage a,b
        POST /a/_shrink/b                           Manage a,b
        POST /a/_rollover/b                         Manage a,b
        POST /_ilm/move/a                           Manage a
        POST /_index_template/_simulate_index/a     Manage a
        POST /_ingest/a/_simulate                   Manage a
        POST /_ingest/pipeline/_simulate            Manage -
        POST /_migration/reindex/a/_cancel          Manage a
        GET  /_migration/reindex/a/_status          Other  a
        GET  /_remotestore/stats/a/0                Other  a
        POST /_resolve/index/a                      Other  a
        GET  /_resolve/cluster/eu:a                 Other  a
        GET  /_snapshot/repository/s/a/_status      Other  a
        POST /_streams/a/_enable                    Manage a
        POST /_upgrade                              Manage *
        POST /_plugins/_ism/add/a,b                 Manage a,b
        POST /_plugins/_ism/add?index=a             Manage a
        POST /_opendistro/_ism/change_policy/a      Manage a
        POST /_plugins/_ism/explain/a               Other  a
        POST /_plugins/_ism/remove/a                Manage a
        POST /_plugins/_ism/retry/a                 Manage a
        PUT  /_plugins/_ism/policies/p              Manage -
        GET  /_plugins/_knn/warmup/a                Other  a
        POST /_plugins/_knn/clear_cache/a           Manage a
        POST /_plugins/_refresh_search_analyzers/a  Manage a
        PUT  /_plugins/_replication/a/_start        Manage a
        GET  /_plugins/_replication/a/_status       Other  a
        POST /_plugins/_replication/_autofollow     Manage -",
    );
}

#[test]
fn elasticsearch_index_expressions() {
    check(
        Engine::Elasticsearch,
        r"
        GET /_all/_search                             Search *
        GET /_all,a/_search                           Search *,a
        GET /a,b%2Ca,,/_search                        Search a,b
        GET /,/_search                                Search *
        GET /a-*,-a-old/_search                       Search a-*
        GET /-a/_search                               Search *
        GET /eu:a,*:b,-us:c,eu:-d/_search             Search a,b
        GET /_origin:a::failures/_search              Search a
        GET /%3Ca-%7Bnow%2Fd%7D%3E/_search            Search a-*
        GET /eu:<a-{now{yyyy|+12:00}}-b>/_search      Search a-*-b
        GET /<a-{now{yyyy|+12:00}}>,<b\{c\}>/_search  Search a-*,b{c}
        GET /100%25/_search                           Search 100%
        GET /_search?q=x&%69ndex=a%2Cb&index=c        Search a,b,c
        GET /_search?index=a&index=                   Search a,*
        GET /_search?index=a&q=x;index=b              Search *
        GET /a/_search?index=b                        Search a",
    );
}

#[test]
fn too_many_or_too_long_names_become_the_wildcard() {
    let indexes = |expression: String| {
        let path = format!("/{expression}/_search");
        Engine::Elasticsearch
            .route("GET", &path, None)
            .indexes
            .join(",")
    };
    let list = |count| {
        (0..count)
            .map(|n| format!("i{n}"))
            .collect::<Vec<_>>()
            .join(",")
    };
    assert_eq!(indexes(list(64)), list(64));
    assert_eq!(indexes(list(65)), "*");
    assert_eq!(indexes(list(70)), "*");
    assert_eq!(indexes("a".repeat(512)).len(), 512);
    assert_eq!(indexes("a".repeat(513)), "*");
}

#[test]
fn usual_names_are_borrowed() {
    let route = Engine::Elasticsearch.route("POST", "/a,b/_search", Some("size=1"));
    assert!(!route.indexes.spilled());
    assert!(matches!(
        route.indexes[..],
        [Cow::Borrowed("a"), Cow::Borrowed("b")]
    ));
}

#[test]
fn meilisearch_routes() {
    check(
        Engine::Meilisearch,
        "
        GET    /health                           Other  -
        POST   /keys                             Manage -
        POST   /indexes                          Manage *
        POST   /multi-search                     Search * MeilisearchMultiSearch
        POST   /indexes/a/search                 Search a
        POST   /indexes/a/facet-search           Search a
        GET    /indexes/a/documents/1            Search a
        POST   /indexes/a/documents/fetch        Search a
        POST   /indexes/a/documents              Write  a MeilisearchDocuments
        PUT    /indexes/a/documents              Update a MeilisearchDocuments
        POST   /indexes/a/documents/edit         Update a
        POST   /indexes/a/documents/delete-batch Delete a MeilisearchDeleteBatch
        POST   /indexes/a/documents/delete       Delete a
        DELETE /indexes/a/documents              Delete a
        DELETE /indexes/a                        Manage a
        PATCH  /indexes/a/settings               Manage a
        GET    /indexes/a/stats                  Other  a",
    );
}

#[test]
fn qdrant_routes() {
    check(
        Engine::Qdrant,
        "
        GET  /collections                          Other  -
        POST /collections/aliases                  Manage *
        PUT  /collections/aliases                  Manage aliases
        PUT  /collections/a/index                  Manage a
        GET  /collections/a/points/1               Search a
        POST /collections/a/points                 Search a
        POST /collections/a/points/query/groups    Search a
        POST /collections/a/shards/0/points        Search a
        POST /collections/a/shards/0/points/scroll Search a
        POST /collections/a/shards/0/cleanup       Manage a
        POST /collections/a/facet                  Search a
        POST /collections/a/points/recommend/batch Search a QdrantSearchBatch
        PUT  /collections/a/points                 Write  a QdrantUpsert
        POST /collections/a/points/batch           Write  a QdrantBatchUpdate
        PUT  /collections/a/points/vectors         Update a QdrantUpdate
        POST /collections/a/points/payload/delete  Update a QdrantUpdate
        POST /collections/a/points/delete          Delete a QdrantDelete",
    );
}

#[test]
fn algolia_routes() {
    check(
        Engine::Algolia,
        "
        GET    /1/indexes                    Other  -
        POST   /1/keys                       Manage -
        POST   /1/compositions/c/run         Search *
        POST   /1/compositions/c/facets/f/query Search *
        POST   /1/compositions/*/batch       Manage -
        POST   /1/push/a                     Write  a
        POST   /2/tasks/t/push               Write  *
        POST   /1/indexes/%2A/queries        Search * AlgoliaMultiQuery
        POST   /1/indexes/*/objects          Search * AlgoliaMultiQuery
        POST   /1/indexes/*/batch            Write  * AlgoliaMultiIndexBatch
        POST   /1/indexes/a/batch            Write  a AlgoliaBatch
        POST   /1/indexes/a%2Fb/query        Search a/b
        POST   /1/indexes/a/facets/f/query   Search a
        GET    /1/indexes/a/1                Search a
        POST   /1/indexes/a                  Write  a
        PUT    /1/indexes/a/1                Write  a
        POST   /1/indexes/a/1/partial        Update a
        DELETE /1/indexes/a/1                Delete a
        POST   /1/indexes/a/clear            Delete a
        DELETE /1/indexes/a                  Manage a
        PUT    /1/indexes/a/settings         Manage a
        POST   /1/indexes/a/rules/batch      Manage a
        POST   /1/indexes/a/synonyms/search  Other  a
        GET    /1/indexes/a/task/1           Other  a",
    );
}

#[test]
fn typesense_routes() {
    check(
        Engine::Typesense,
        "
        GET    /health                                         Other  -
        POST   /keys                                           Manage -
        POST   /collections                                    Manage *
        PUT    /aliases/a                                      Manage *
        GET    /collections/a                                  Other  a
        DELETE /collections/a                                  Manage a
        PUT    /collections/a/synonyms/s                       Manage a
        GET    /collections/a/documents/search                 Search a
        GET    /collections/a/documents/export                 Search a
        GET    /collections/a+b/documents/1                    Search a+b,a b
        GET    /collections/a/documents/search?collection=b    Search a,b
        POST   /multi_search                                   Search * TypesenseMultiSearch
        POST   /multi_search?collection=a                      Search a TypesenseMultiSearch
        POST   /collections/a/documents                        Write  a
        POST   /collections/a/documents?action=upsert          Write  a
        POST   /collections/a/documents?action=update          Update a
        POST   /collections/a/documents?%61ction=update        Write  a
        POST   /collections/a/documents?action=update&action=  Write  a
        POST   /collections/a/documents/import                 Write  a TypesenseImport
        POST   /collections/a/documents/import?action=emplace  Update a TypesenseImport
        PATCH  /collections/a/documents/1                      Update a
        PATCH  /collections/a/documents?filter_by=x            Update a
        DELETE /collections/a/documents/1                      Delete a
        DELETE /collections/a/documents?filter_by=x            Delete a",
    );
}
