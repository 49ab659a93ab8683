// Runs an official JavaScript client for the Python tests, and prints the outcome as JSON.
//
//   node client.js ENGINE URL import COUNT   the bulk helper, with its default settings
//   node client.js ENGINE URL sniff          a client that sniffs on start, then searches

const PACKAGES = {
  elasticsearch: '@elastic/elasticsearch',
  opensearch: '@opensearch-project/opensearch',
};
const [engine, node, task, count] = process.argv.slice(2);
const { Client } = require(PACKAGES[engine]);

async function importDocuments() {
  const client = new Client({ node });
  const { successful, failed } = await client.helpers.bulk({
    datasource: Array.from({ length: Number(count) }, (_, n) => ({ n })),
    onDocument: () => ({ index: { _index: 'books' } }),
  });
  await client.close();
  return { successful, failed };
}

async function sniff() {
  const client = new Client({ node, sniffOnStart: true });
  const events = client.diagnostic ?? client;
  const error = await new Promise((resolve) => events.on('sniff', resolve));
  await client.search({ index: 'books' });
  await client.close();
  return { refusal: error?.statusCode ?? null };
}

({ import: importDocuments, sniff })[task]().then((outcome) => console.log(JSON.stringify(outcome)));
