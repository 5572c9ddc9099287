/* LMDB without syncing, behind the functions of maps/stores.rs. Each call is one transaction. */
#include <lmdb.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

static MDB_dbi table;
/* Each thread's read transaction, which it renews. */
static pthread_key_t reader;

static void require(int code) {
    if (code != 0)
        abort();
}

static void end_reader(void *transaction) { mdb_txn_abort(transaction); }

void *store_open(const char *path) {
    MDB_env *store;
    MDB_txn *transaction;
    require(mdb_env_create(&store) || mdb_env_set_mapsize(store, 16ul << 30) || pthread_key_create(&reader, end_reader));
    require(mdb_env_open(store, path, MDB_NOSUBDIR | MDB_NOSYNC | MDB_NOMETASYNC | MDB_WRITEMAP | MDB_NOTLS, 0600));
    require(mdb_txn_begin(store, NULL, 0, &transaction));
    require(mdb_dbi_open(transaction, NULL, 0, &table) || mdb_txn_commit(transaction));
    return store;
}

void store_get(void *store, void *key, void *value) {
    MDB_val wanted = {16, key}, found;
    MDB_txn *transaction = pthread_getspecific(reader);
    if (transaction)
        require(mdb_txn_renew(transaction));
    else
        require(mdb_txn_begin(store, NULL, MDB_RDONLY, &transaction) || pthread_setspecific(reader, transaction));
    require(mdb_get(transaction, table, &wanted, &found));
    memcpy(value, found.mv_data, 100);
    mdb_txn_reset(transaction);
}

void store_put(void *store, void *key, void *value) {
    MDB_val name = {16, key}, contents = {100, value};
    MDB_txn *transaction;
    require(mdb_txn_begin(store, NULL, 0, &transaction));
    require(mdb_put(transaction, table, &name, &contents, 0) || mdb_txn_commit(transaction));
}

void store_close(void *store) { mdb_env_close(store); }
